// Keeps the live trace open under a flood, and prints how the page holds up.
// Usage: node benches/console.js [SECONDS], after `cargo build --release`.

import { spawn } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";

process.env.ISCSI_SWITCH_BINARY ??= "target/release/iscsi-switch";
const { launch, open, Switch } = await import("../tests/browser/support.js");

const DISK = "iqn.2026-12.bench:disk";
const STEP_SECONDS = 10;

const [daemon, browser] = [await new Switch().start(), await launch()];
await daemon.cli(`target add ${DISK} --size 64MiB --ram`);
const load = spawn("iscsi-perf", ["-m", "64", "-b", "1", `iscsi://${daemon.portal}/${DISK}/0`], {
  stdio: "ignore",
});
try {
  const page = await open(browser, daemon);
  const devtools = await page.context().newCDPSession(page);
  await page.visit("Live trace");
  await page.evaluate(() => {
    window.frameTimes = [];
    requestAnimationFrame(function note(time) {
      window.frameTimes.push(time);
      requestAnimationFrame(note);
    });
  });
  const pdus = async () =>
    (await daemon.get("sessions"))
      .flatMap(({ connections }) => connections)
      .reduce((sum, one) => sum + one.pdus_from_initiator + one.pdus_to_initiator, 0);
  console.log(
    "| Second | PDUs/s | Frames/s | Longest frame, ms | Heap, MiB | DOM nodes |\n|---|---|---|---|---|---|",
  );
  for (let second = STEP_SECONDS; second <= Number(process.argv[2] ?? 60); second += STEP_SECONDS) {
    await page.evaluate(() => (window.frameTimes.length = 0));
    const [before, then] = [await pdus(), performance.now()];
    await sleep(STEP_SECONDS * 1000);
    const [passed, seconds] = [(await pdus()) - before, (performance.now() - then) / 1000];
    const frames = await page.evaluate(() =>
      window.frameTimes.slice(1).map((time, index) => time - window.frameTimes[index]),
    );
    await devtools.send("HeapProfiler.collectGarbage");
    const [{ usedSize }, { nodes }] = [
      await devtools.send("Runtime.getHeapUsage"),
      await devtools.send("Memory.getDOMCounters"),
    ];
    const figures = [
      second,
      passed / seconds,
      frames.length / seconds,
      Math.max(...frames),
      usedSize / 2 ** 20,
      nodes,
    ];
    console.log(`| ${figures.map(Math.round).join(" | ")} |`);
  }
} finally {
  load.kill("SIGKILL");
  await browser.close();
  await daemon.stop();
}
