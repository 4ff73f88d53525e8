// What the server adds to the protocol.
import { Location, NotificationType, RequestType } from "vscode-languageclient";

export interface Status {
  memoryModel: string;
  possible: number;
  gaps: number;
}

export interface Row {
  label: string;
  detail: string;
  kind: "group" | "thread" | "callbacks" | "race" | "possible" | "guarded" | "access" | "gap";
  location: Location | null;
  children: Row[];
}

export interface Schedule {
  title: string;
  threads: string[];
  steps: { thread: number; message: string; place: string; location: Location | null }[];
  omitted: number;
}

export type Overview = Record<"threads" | "shared" | "possible" | "gaps", Row[]>;

export const statusNotification = new NotificationType<Status>("racelens/status");
export const overviewRequest = new RequestType<object, Overview, void>("racelens/overview");
