// The status bar: progress and the memory model, then the counts of possible findings and of gaps.
import * as vscode from "vscode";

import { Status } from "./protocol";

function item(id: string, name: string, priority: number, command: string): vscode.StatusBarItem {
  const created = vscode.window.createStatusBarItem(`racelens.${id}`, vscode.StatusBarAlignment.Left, priority);
  created.name = `racelens: ${name}`;
  created.command = command;
  return created;
}

export class StatusBar implements vscode.Disposable {
  private readonly main = item("model", "memory model", -1, "racelens.chooseMemoryModel");
  private readonly possible = item("possible", "possible findings", -2, "racelens.listPossible");
  private readonly gaps = item("gaps", "gaps", -3, "racelens.listGaps");
  private status: Status = { memoryModel: "c11", possible: 0, gaps: 0 };

  constructor() {
    this.possible.tooltip = "Races that could not be ruled out, and have no evidence. Click to list them.";
    this.gaps.tooltip = "Code that could not be read or modelled, where a fault could hide. Click to list it.";
    this.show(true);
  }

  update(status: Status): void {
    this.status = status;
    this.show(false);
  }

  show(busy: boolean): void {
    const { memoryModel, possible, gaps } = this.status;
    this.main.text = `${busy ? "$(sync~spin)" : "$(check)"} racelens: ${memoryModel}`;
    this.main.tooltip = `${busy ? "Analysing. " : ""}Click to change the memory model.`;
    this.main.command = "racelens.chooseMemoryModel";
    this.possible.text = `${String(possible)} possible`;
    this.gaps.text = `${String(gaps)} ${gaps === 1 ? "gap" : "gaps"}`;
    for (const shown of [this.main, this.possible, this.gaps]) {
      shown.show();
    }
  }

  stopped(): void {
    this.main.text = "$(error) racelens: stopped";
    this.main.tooltip = "The server is not running. Click to restart it.";
    this.main.command = "racelens.restart";
    this.possible.hide();
    this.gaps.hide();
  }

  dispose(): void {
    vscode.Disposable.from(this.main, this.possible, this.gaps).dispose();
  }
}
