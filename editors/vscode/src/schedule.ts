// Shows a schedule as a table with a column for each thread. Each row leads to its place in the code.
import { randomUUID } from "node:crypto";

import * as vscode from "vscode";

import { toLocation } from "./overview";
import { Schedule } from "./protocol";

const style = `
  table { border-collapse: collapse; width: 100%; }
  th, td { text-align: left; vertical-align: top; padding: 4px 10px; border-left: 1px solid var(--vscode-panel-border); }
  th { border-bottom: 1px solid var(--vscode-panel-border); }
  tbody tr { cursor: pointer; }
  tbody tr:hover, tbody tr:focus { background: var(--vscode-list-hoverBackground); }
  small { display: block; color: var(--vscode-descriptionForeground); }`;

const script = `
  const editor = acquireVsCodeApi();
  document.querySelectorAll("tbody tr").forEach((row, index) => {
    row.addEventListener("click", () => editor.postMessage(index));
    row.addEventListener("keydown", (event) => event.key === "Enter" && editor.postMessage(index));
  });`;

/** Text from the program stands between backticks, and stays text. */
function markup(text: string): string {
  return text.replace(/[&<>"']/g, (mark) => `&#${String(mark.charCodeAt(0))};`).replace(/`([^`]*)`/g, "<code>$1</code>");
}

function page({ title, threads, steps, omitted }: Schedule): string {
  const nonce = randomUUID();
  const rows = steps.map((step) => {
    const cells = threads.map((_, thread) => (thread === step.thread ? `<td>${markup(step.message)}<small>${markup(step.place)}</small></td>` : "<td></td>"));
    return `<tr tabindex="0">${cells.join("")}</tr>`;
  });
  return `<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">
    <meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'nonce-${nonce}'; script-src 'nonce-${nonce}'">
    <style nonce="${nonce}">${style}</style></head><body><p>${markup(title)}</p>
    ${omitted > 0 ? `<p><small>Earlier steps left out: ${String(omitted)}</small></p>` : ""}
    <table><thead><tr>${threads.map((name) => `<th>${markup(name)}</th>`).join("")}</tr></thead><tbody>${rows.join("")}</tbody></table>
    <script nonce="${nonce}">${script}</script></body></html>`;
}

export class ScheduleView implements vscode.Disposable {
  private panel: vscode.WebviewPanel | undefined;
  private steps: Schedule["steps"] = [];
  private codeColumn = vscode.ViewColumn.One;

  show(schedule: Schedule): void {
    this.steps = schedule.steps;
    this.codeColumn = vscode.window.activeTextEditor?.viewColumn ?? vscode.ViewColumn.One;
    this.panel ??= this.open();
    this.panel.webview.html = page(schedule);
    this.panel.reveal(undefined, true);
  }

  dispose(): void {
    this.panel?.dispose();
  }

  private open(): vscode.WebviewPanel {
    const beside = { viewColumn: vscode.ViewColumn.Beside, preserveFocus: true };
    const panel = vscode.window.createWebviewPanel("racelens.schedule", "Schedule", beside, { enableScripts: true, localResourceRoots: [] });
    panel.onDidDispose(() => {
      this.panel = undefined;
    });
    panel.webview.onDidReceiveMessage(async (index: number) => {
      const location = this.steps[index]?.location;
      if (location) {
        const { uri, range } = toLocation(location);
        await vscode.window.showTextDocument(uri, { selection: range, viewColumn: this.codeColumn });
      }
    });
    return panel;
  }
}
