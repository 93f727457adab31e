// `view`, on a capture of QEMU's reads and writes.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after, before, test } from "node:test";
import { BINARY, launch, open, run, Switch } from "./support.js";

const DISK = "iqn.2026-12.test:disk";
const READS = 1500;

let browser, view, link;

/** The switch that makes the capture is gone before the capture is opened. */
async function capture(source, file) {
  await source.cli(`target add ${DISK} --ram --size 16MiB`);
  const trace = spawn(BINARY, ["--data-dir", source.dir, "trace", "--write", file], {
    stdio: ["ignore", "ignore", "pipe"],
  });
  await once(trace.stderr, "data");
  const url = `iscsi://${source.portal}/${DISK}/0`;
  await run(`qemu-img bench -f raw -c ${READS} -d 4 -s 4096 ${url}`);
  await run(`qemu-img bench -f raw -w -c 1 -s 1M -o 8M ${url}`);
  await source.cli("rule add bad --action error --sense 03/11/00 --match scsi.lba==64");
  await run(`qemu-img bench -f raw -c 1 -s 4096 -o 32768 ${url}`).catch(() => {});
  source.process.kill("SIGTERM");
  await once(trace, "exit");
}

before(async () => {
  const holder = new Switch();
  const file = join(holder.dir, "work.pcapng");
  const source = await new Switch().start("--allow-faults");
  await capture(source, file).finally(() => source.stop());
  view = spawn(BINARY, ["view", file], { stdio: ["ignore", "pipe", "ignore"] });
  const [line] = await once(createInterface(view.stdout), "line");
  const [, address, token] = /^http:\/\/(127\.0\.0\.1:\d+)\/#token=(\w+)$/.exec(line);
  [link, browser, holder.process] = [{ address, token, holder }, await launch(), view];
});

after(async () => {
  await browser?.close();
  await link?.holder.stop();
});

test("the overview has the capture's problem, charts, shape and sessions", async () => {
  const page = await open(browser, link);
  await page.see("work.pcapng");
  await page.see(/commands failed, the last with MEDIUM ERROR/);
  await page.getByRole("img", { name: /^I\/Os over time/ }).waitFor();
  await page.see("The whole capture");
  assert.equal(await page.getByRole("link", { name: "Configure" }).count(), 0);
  await page.visit("Load");
  await page.getByRole("link", { name: /LUN 0$/ }).click();
  await page.see("In the whole capture");
  await page.visit("Sessions");
  await page.locator('a[href="#/sessions/1"]').first().click();
  await page.see("Keys offered and agreed");
  await page.see("Logout Response");
  assert.deepEqual(page.faults, []);
});

test("the trace is paged and filtered, and a task is followed to its bytes", async () => {
  const page = await open(browser, link);
  await page.visit("Trace");
  await page.see("from number 1 to 2,000");
  await page.see("Login Request");
  await page.press("Later");
  await page.see("from number 2,001 to");
  await page.getByLabel("Filter").fill('scsi.modifies && pdu == "SCSI Command"');
  await page.keyboard.press("Enter");
  await page.see(/^1 record$/);
  await page.getByRole("option").first().click();
  await page.see("iscsi.initiatortasktag");
  await page.keyboard.press("t");
  const ladder = page.getByRole("dialog");
  for (const words of [/^Task 0x/, "WRITE", "Data-Out", "SCSI Response"])
    await ladder.getByText(words).filter({ visible: true }).first().waitFor();

  await page.reload();
  await ladder.getByText("SCSI Response").filter({ visible: true }).first().waitFor();
  assert.deepEqual(page.faults, []);
});

test("nothing is answered without the token", async () => {
  assert.equal((await fetch(`http://${link.address}/api/v1/sessions`)).status, 401);
});
