// Starting and stopping the language server.
import * as vscode from "vscode";
import {
  DidChangeConfigurationNotification,
  InitializeParams,
  LanguageClient,
  State,
} from "vscode-languageclient/node";

import { Overview, overviewRequest, Status, statusNotification } from "./protocol";

const serverSettings = [
  "compiler",
  "memoryModel",
  "all",
  "analyse",
  "inlayHints",
  "codeLens",
  "flags",
  "compileCommands",
  "exclude",
  "entryPoints",
];

/** Only what the user has set, so that a default here does not override `racelens.toml`. */
function chosenSettings(): Record<string, unknown> {
  const configuration = vscode.workspace.getConfiguration("racelens");
  const isChosen = (key: string): boolean => {
    const levels = configuration.inspect(key);
    return levels?.workspaceValue !== undefined || levels?.globalValue !== undefined;
  };
  return Object.fromEntries(serverSettings.filter(isChosen).map((key) => [key, configuration.get(key)]));
}

class Client extends LanguageClient {
  protected override fillInitializeParams(params: InitializeParams): void {
    super.fillInitializeParams(params);
    const { capabilities } = params;
    // Pushed diagnostics reach files that are not open, and can wait for a save.
    delete capabilities.textDocument?.diagnostic;
    capabilities.experimental = { racelens: true };
  }
}

export interface Listener {
  status(status: Status): void;
  busy(busy: boolean): void;
  stopped(): void;
}

export class Server {
  private client: Client | undefined;
  /** Starts and stops follow one another, however fast they are asked for. */
  private queue: Promise<void> = Promise.resolve();
  private readonly log = vscode.window.createOutputChannel("racelens");

  constructor(
    private readonly context: vscode.ExtensionContext,
    private readonly listener: Listener,
  ) {
    context.subscriptions.push(this.log);
  }

  restart(): Promise<void> {
    this.queue = this.stop().then(() => this.start());
    return this.queue;
  }

  stop(): Promise<void> {
    this.queue = this.queue.then(async () => {
      const client = this.client;
      this.client = undefined;
      // A server that has crashed or never started has nothing to stop.
      await client?.dispose().catch(() => undefined);
    });
    return this.queue;
  }

  async configure(): Promise<void> {
    if (this.client?.isRunning()) {
      await this.client.sendNotification(DidChangeConfigurationNotification.type, { settings: { racelens: chosenSettings() } });
    }
  }

  async overview(): Promise<Overview | undefined> {
    return this.client?.isRunning() ? this.client.sendRequest(overviewRequest, {}) : undefined;
  }

  private program(): string {
    const chosen = vscode.workspace.getConfiguration("racelens").get<string>("server.path")?.trim() ?? "";
    return chosen === "" ? this.context.asAbsolutePath(process.platform === "win32" ? "bin/racelens.exe" : "bin/racelens") : chosen;
  }

  private async start(): Promise<void> {
    const command = this.program();
    // Running in our own folder, a bare name can't be taken from the workspace.
    const executable = { command, args: ["lsp"], options: { cwd: this.context.extensionPath } };
    const client = new Client("racelens", "racelens", executable, {
      // VS Code takes a `.h` file for C++.
      documentSelector: [
        { language: "c", scheme: "file" },
        { language: "c", scheme: "untitled" },
        { language: "cpp", scheme: "file", pattern: "**/*.h" },
      ],
      outputChannel: this.log,
      initializationOptions: chosenSettings,
      middleware: {
        handleWorkDoneProgress: (token, progress, next): void => {
          this.listener.busy(progress.kind !== "end");
          next(token, progress);
        },
      },
    });
    this.client = client;
    client.onNotification(statusNotification, (status) => {
      this.listener.status(status);
    });
    client.onDidChangeState(({ newState }) => {
      if (newState === State.Stopped) {
        this.listener.stopped();
      }
    });
    try {
      await client.start();
      this.listener.busy(false);
    } catch (error) {
      this.log.appendLine(`Can't start ${command}: ${String(error)}. Check the setting racelens.server.path.`);
      this.listener.stopped();
    }
  }
}
