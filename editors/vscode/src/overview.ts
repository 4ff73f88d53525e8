// The view "Threads and shared data", and the lists of possible findings and of gaps.
import * as vscode from "vscode";
import { Location } from "vscode-languageclient";

import { Overview, Row } from "./protocol";

const icons: Record<Row["kind"], vscode.ThemeIcon | undefined> = {
  group: undefined,
  thread: new vscode.ThemeIcon("git-branch"),
  callbacks: new vscode.ThemeIcon("references"),
  race: new vscode.ThemeIcon("warning", new vscode.ThemeColor("problemsWarningIcon.foreground")),
  possible: new vscode.ThemeIcon("question"),
  guarded: new vscode.ThemeIcon("lock"),
  access: new vscode.ThemeIcon("go-to-file"),
  gap: new vscode.ThemeIcon("circle-slash"),
};

export function toLocation({ uri, range: { start, end } }: Location): vscode.Location {
  return new vscode.Location(vscode.Uri.parse(uri), new vscode.Range(start.line, start.character, end.line, end.character));
}

/** In a pick list, `$(name)` from the user's code would turn into an icon. */
function plain(text: string): string {
  return text.replaceAll("$(", "\\$(");
}

export async function pick(rows: Row[], title: string, nothing: string): Promise<void> {
  const items = rows.map((row) => {
    const place = row.location && toLocation(row.location);
    const description = place ? `${vscode.workspace.asRelativePath(place.uri)}:${String(place.range.start.line + 1)}` : "";
    return { label: plain(row.label), description: plain(description), detail: plain(row.detail), place };
  });
  const options = { title, placeHolder: rows.length === 0 ? nothing : "", matchOnDescription: true, matchOnDetail: true };
  const place = (await vscode.window.showQuickPick(items, options))?.place;
  if (place) {
    await vscode.window.showTextDocument(place.uri, { selection: place.range });
  }
}

/** A row, with a name for it that stays the same while the code is edited, so that it stays open or closed. */
interface Node {
  id: string;
  row: Row;
}

function nodes(parent: string, rows: Row[]): Node[] {
  const seen = new Map<string, number>();
  return rows.map((row) => {
    const rank = (seen.get(row.label) ?? 0) + 1;
    seen.set(row.label, rank);
    return { id: `${parent}/${row.label}#${String(rank)}`, row };
  });
}

export class OverviewTree implements vscode.TreeDataProvider<Node> {
  private readonly changed = new vscode.EventEmitter<undefined>();
  readonly onDidChangeTreeData = this.changed.event;

  /** VS Code asks only while the view is visible. */
  constructor(private readonly fetch: () => Promise<Overview | undefined>) {}

  refresh(): void {
    this.changed.fire(undefined);
  }

  async getChildren(parent?: Node): Promise<Node[]> {
    if (parent) {
      return nodes(parent.id, parent.row.children);
    }
    const overview = await this.fetch();
    const group = (label: string, children: Row[] = []): Row => ({ label, detail: "", kind: "group", location: null, children });
    const shared = overview?.shared ?? [];
    const groups = [
      group("Races", shared.filter((row) => row.kind === "race")),
      group("Threads", overview?.threads),
      group("Shared data", shared.filter((row) => row.kind !== "race")),
    ];
    return nodes("", groups.filter((row) => row.children.length > 0));
  }

  getTreeItem({ id, row }: Node): vscode.TreeItem {
    const { None, Collapsed, Expanded } = vscode.TreeItemCollapsibleState;
    const opens = row.kind === "group" || row.kind === "thread" ? Expanded : Collapsed;
    const item = new vscode.TreeItem(row.label, row.children.length === 0 ? None : opens);
    item.id = id;
    item.description = row.detail.replaceAll("`", "");
    item.iconPath = icons[row.kind];
    if (row.location) {
      const { uri, range } = toLocation(row.location);
      item.command = { title: "Open", command: "vscode.open", arguments: [uri, { selection: range }] };
    }
    return item;
  }
}
