// Real switches and a real browser, for the tests and the console's benchmark.

import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { chromium } from "playwright-core";

export const BINARY = process.env.ISCSI_SWITCH_BINARY ?? "target/debug/iscsi-switch";

export async function run(line) {
  const [program, ...words] = line.split(" ");
  return (await promisify(execFile)(program, words)).stdout;
}

export class Switch {
  dir = mkdtempSync(join(tmpdir(), "console-test-"));
  portal = "127.0.0.1:0";
  address = "127.0.0.1:0";

  /** After `kill`, it comes back on the same ports. */
  async start(...flags) {
    const file = join(this.dir, "console");
    rmSync(file, { force: true });
    const options = ["--data-dir", this.dir, "--listen", this.portal, "--console", this.address, ...flags];
    this.process = spawn(BINARY, ["run", ...options], { stdio: "ignore" });
    while (!existsSync(file)) {
      if (this.process.exitCode !== null) throw new Error("the switch did not start");
      await sleep(20);
    }
    this.address = readFileSync(file, "utf8").trim();
    this.token = readFileSync(join(this.dir, "token"), "utf8").trim();
    this.portal = (await this.get("status")).portals[0].listen;
    return this;
  }

  async get(path) {
    const headers = { Authorization: `Bearer ${this.token}`, Connection: "close" };
    return (await fetch(`http://${this.address}/api/v1/${path}`, { headers })).json();
  }

  cli(line) {
    return run(`${BINARY} --data-dir ${this.dir} ${line}`);
  }

  async kill() {
    if (this.process.kill("SIGKILL")) await once(this.process, "exit");
  }

  async stop() {
    await this.kill();
    rmSync(this.dir, { recursive: true });
  }
}

export function launch() {
  const executablePath =
    process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic", "--no-proxy-server"] });
}

/** `page.faults` collects script errors, broken policies and requests to anywhere else. */
export async function open(browser, { address, token }, options = {}) {
  const context = await browser.newContext({ viewport: { width: 1366, height: 768 }, ...options });
  const page = await context.newPage();
  page.faults = [];
  page.on("pageerror", (error) => page.faults.push(error.stack));
  page.on(
    "console",
    (message) => /Content Security|Trusted/.test(message.text()) && page.faults.push(message.text()),
  );
  page.on("request", (request) => request.url().includes(`//${address}/`) || page.faults.push(request.url()));
  page.press = (name) => page.getByRole("button", { name, exact: true }).click();
  page.visit = (name) => page.getByRole("link", { name, exact: true }).click();
  page.see = (text) => page.getByText(text).filter({ visible: true }).first().waitFor();
  page.field = (name) => page.getByRole("dialog").getByLabel(name, { exact: true });
  await page.goto(`http://${address}/#token=${token}`);
  return page;
}
