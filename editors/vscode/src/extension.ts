import * as vscode from "vscode";
import { Location, Position } from "vscode-languageclient";

import { OverviewTree, pick, toLocation } from "./overview";
import { Schedule } from "./protocol";
import { ScheduleView } from "./schedule";
import { Server } from "./server";
import { StatusBar } from "./status";

const memoryModels: vscode.QuickPickItem[] = [
  { label: "c11", description: "The C11 memory model" },
  { label: "sc", description: "Sequential consistency" },
  { label: "tso", description: "Total store order, as on x86" },
  { label: "pso", description: "Partial store order" },
  { label: "rmo", description: "Relaxed memory order" },
];

let running: Server | undefined;

async function chooseMemoryModel(): Promise<void> {
  const chosen = await vscode.window.showQuickPick(memoryModels, { title: "Memory model" });
  if (chosen) {
    const { Workspace, Global } = vscode.ConfigurationTarget;
    await vscode.workspace.getConfiguration("racelens").update("memoryModel", chosen.label, vscode.workspace.workspaceFolders ? Workspace : Global);
  }
}

function showStarts(uri: string, at: Position, starts: Location[]): Thenable<unknown> {
  const position = new vscode.Position(at.line, at.character);
  return vscode.commands.executeCommand("editor.action.goToLocations", vscode.Uri.parse(uri), position, starts.map(toLocation), "peek");
}

export async function activate(context: vscode.ExtensionContext): Promise<void> {
  const bar = new StatusBar();
  const schedules = new ScheduleView();
  const tree = new OverviewTree(() => server.overview());
  const server: Server = new Server(context, {
    status: (status): void => {
      bar.update(status);
      tree.refresh();
    },
    busy: (busy): void => {
      bar.show(busy);
    },
    stopped: (): void => {
      bar.stopped();
      tree.refresh();
    },
  });
  running = server;
  const { registerCommand } = vscode.commands;
  context.subscriptions.push(
    bar,
    schedules,
    vscode.window.registerTreeDataProvider("racelens.overview", tree),
    registerCommand("racelens.restart", () => server.restart()),
    registerCommand("racelens.chooseMemoryModel", chooseMemoryModel),
    registerCommand("racelens.showStarts", showStarts),
    registerCommand("racelens.showSchedule", (schedule: Schedule) => {
      schedules.show(schedule);
    }),
    registerCommand("racelens.listPossible", async () => pick((await server.overview())?.possible ?? [], "Possible findings", "There are none")),
    registerCommand("racelens.listGaps", async () => pick((await server.overview())?.gaps ?? [], "Gaps", "There are none")),
    vscode.workspace.onDidChangeConfiguration(async (event) => {
      if (event.affectsConfiguration("racelens.server.path")) {
        await server.restart();
      } else if (event.affectsConfiguration("racelens")) {
        await server.configure();
      }
    }),
    vscode.workspace.onDidGrantWorkspaceTrust(() => server.configure()),
  );
  await vscode.commands.executeCommand("setContext", "racelens.active", true);
  await server.restart();
}

export async function deactivate(): Promise<void> {
  await running?.stop();
}
