import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { truncateSync } from "node:fs";
import { connect } from "node:net";
import { after, before, test } from "node:test";
import { launch, open, run, Switch } from "./support.js";

const [DISK, REMOTE] = ["iqn.2026-12.test:disk", "iqn.2026-12.test:remote"];

let browser;
before(async () => (browser = await launch()));
after(() => browser.close());

async function started(t, ...flags) {
  const daemon = await new Switch().start(...flags);
  t.after(() => daemon.stop());
  return daemon;
}

async function opened(t, daemon) {
  const page = await open(browser, daemon);
  t.after(() => page.close().then(() => assert.deepEqual(page.faults, [])));
  return page;
}

async function submit(page, action, values = {}) {
  for (const [label, value] of Object.entries(values)) await page.field(label).fill(value);
  await page.getByRole("dialog").getByRole("button", { name: action, exact: true }).click();
}

async function save(page, action, values) {
  await submit(page, action, values);
  await page.getByRole("dialog").first().waitFor({ state: "detached" });
}

test("a newcomer adds a route and a disk, and follows libiscsi's traffic", async (t) => {
  const [daemon, array] = [await started(t), await started(t)];
  await array.cli(`target add ${REMOTE} --size 8MiB`);
  const page = await opened(t, daemon);
  await page.see("The table is empty");
  assert.doesNotMatch(page.url(), /token/);

  await page.visit("Add a route →");
  await submit(page, "Add", {
    Name: "array",
    "Next hops": array.portal,
    "Initiator addresses": "10.0.0.0/33",
  });
  await page.locator(".field", { hasText: "Initiator addresses" }).getByText("10.0.0.0/33").first().waitFor();
  await save(page, "Add", { "Initiator addresses": "127.0.0.0/8" });
  await page.visit("Local targets");
  await page.press("Add target");
  await submit(page, "Add", { Name: DISK, Size: "lots" });
  await page.locator(".field", { hasText: "never shrinks" }).getByText("lots").waitFor();
  await save(page, "Add", { Size: "16MiB" });
  await page.see("online");

  await page.visit("Live trace");
  await page.see("No records yet");
  assert.match(await run(`iscsi-readcapacity16 iscsi://${daemon.portal}/${DISK}/0`), /Total size:16777216/);
  await run(`qemu-img bench -f raw -c 3 -d 1 -o 8192 -s 4096 iscsi://${daemon.portal}/${REMOTE}/0`);
  await page.see("lba=32");

  const filter = page.getByRole("combobox", { name: "Filter" });
  await filter.fill("scsi.lbaa == 1");
  await page.see(/Column 1:.*scsi\.lba\b/);
  await filter.fill("scsi.lb");
  await page.getByRole("option", { name: "Its first block" }).waitFor();
  await filter.press("Tab");
  await filter.pressSequentially(" == 24");
  await filter.press("Enter");
  await page.see("2 records");
  assert.match(page.url(), /filter=scsi.lba\+%3D%3D\+24/);

  await page.getByRole("listbox", { name: "Records" }).press("Home");
  await page.getByRole("button", { name: "scsi.lba 24" }).focus();
  assert.match((await page.locator(".hex .lit").allTextContents()).join(""), /^0{6,}18$/);
  await page.press("Follow task");
  await page
    .getByRole("dialog")
    .getByText(/^took /)
    .waitFor();
  assert.equal(await page.locator(".ladder g").count(), 2);
  await page.reload();
  await page
    .getByRole("dialog")
    .getByText(/^took /)
    .waitFor();
  await page.keyboard.press("Escape");

  const [download] = await Promise.all([page.waitForEvent("download"), page.press("Download pcapng")]);
  assert.equal(
    await run(`tshark -r ${await download.path()} -Y iscsi -T fields -e iscsi.opcode`),
    "0x01\n0x25\n",
  );

  await page.visit("Configure");
  await page.visit("Rules");
  await page.press("Add rule");
  await page.field("Action").selectOption("deny");
  await save(page, "Add", { Name: "no-capacity", Match: 'scsi.op == "READ CAPACITY(16)"' });
  await assert.rejects(run(`iscsi-readcapacity16 iscsi://${daemon.portal}/${REMOTE}/0`));
  await page.getByLabel("Hits of no-capacity").getByText("1", { exact: true }).click();
  await page.see("rule=no-capacity");
});

test("a disk is cloned for one account, and a changed image is accepted", async (t) => {
  const daemon = await started(t);
  await daemon.cli(`target add ${DISK} --size 8MiB --path golden.img`);
  await daemon.cli(`target lun add ${DISK} --size 8MiB --path spare.img`);
  const page = await opened(t, daemon);
  await page.visit("Configure");
  await page.visit("Local targets");
  await page.press(`Accounts of ${DISK}`);
  await save(page, "Save", { "CHAP accounts": "pc1%secret-of-pc1\npc2%secret-of-pc2" });
  await page.press("Edit disk 0");
  await page.field("Read-only").check();
  await save(page, "Save");
  await page.press("Clone disk 0");
  await page.getByRole("dialog").getByText("More", { exact: true }).click();
  await page.field("Write cache").selectOption("no");
  await save(page, "Add", { "Shown to accounts": "pc2" });
  await page.see("clone of golden.img");
  await page.press(`Edit target ${DISK}`);
  await save(page, "Save", { "Initiator addresses": "127.0.0.1" });

  truncateSync(`${daemon.dir}/disks/spare.img`, 4096);
  await page.reload();
  await page.see("was cut from 8MiB");
  await page.press("Accept the image of disk 1");
  await save(page, "Accept");
  const [{ chap, lun }] = await daemon.get("targets");
  assert.deepEqual(chap, [{ user: "pc1" }, { user: "pc2" }]);
  assert.deepEqual([lun[1].bytes, lun[2].write_cache, lun[2].chap_user], [4096, false, ["pc2"]]);
});

test("a session shows its keys, can be closed, and says why it ended", async (t) => {
  const daemon = await started(t, "--allow-faults");
  await daemon.cli(`target add ${DISK} --size 8MiB --ram`);
  await daemon.cli("rule add slow --action delay --delay 20ms --match scsi.blocks>0");
  const load = spawn("iscsi-perf", ["-m", "1", `iscsi://${daemon.portal}/${DISK}/0`], { stdio: "ignore" });
  t.after(() => load.kill("SIGKILL"));
  const page = await opened(t, daemon);
  await page.see("Faults are being injected");
  await page.locator(".map").getByText(/iB\/s/).first().waitFor();
  await page.getByRole("table").getByRole("link", { name: "iscsi-perf" }).click();
  await page.see("MaxRecvDataSegmentLength");
  await page.press("Close");
  await save(page, "Close session");
  await page.see(/Ended at/);
  await page.see(/administrator/);
  load.kill("SIGKILL");
  await page.press("End all faults");
  await save(page, "End faults");
  assert.deepEqual(await daemon.get("rules"), []);
});

test("the overview opens with what is wrong, and a session shows it", async (t) => {
  const daemon = await started(t, "--allow-faults", "--health-window", "10s");
  await daemon.cli(`target add ${DISK} --size 8MiB --ram`);
  await daemon.cli("rule add molasses --action delay --delay 200ms --match scsi.blocks>0");
  const load = spawn("iscsi-perf", ["-m", "1", `iscsi://${daemon.portal}/${DISK}/0`], { stdio: "ignore" });
  t.after(() => load.kill("SIGKILL"));
  const page = await opened(t, daemon);
  const problems = page.getByRole("region", { name: "What is wrong" });
  await problems.getByText("rule molasses").waitFor();
  await page.getByRole("table").getByText("held", { exact: true }).waitFor();
  await daemon.cli("rule reset");
  await problems.waitFor({ state: "detached" });
  await page.getByRole("table").getByText("healthy").waitFor();
});

test("a read-only token changes nothing, and a revoked one is signed out", async (t) => {
  const daemon = await started(t);
  await daemon.cli("route add array --via 127.0.0.1:9");
  const admin = await opened(t, daemon);
  await admin.visit("Access");
  await admin.press("Create token");
  await submit(admin, "Create", { Name: "viewer" });
  const token = await admin.getByLabel("New token").inputValue();
  await admin.press("Close");

  const page = await opened(t, { address: daemon.address, token });
  await page.visit("Configure");
  const remove = page.getByRole("button", { name: "Remove route array" });
  assert.ok(await remove.isDisabled());
  await remove.evaluate((button) => Object.assign(button, { disabled: false }).click());
  await submit(page, "Remove");
  await page.see("it takes an admin");
  assert.equal((await daemon.get("routes")).length, 1);

  await admin.press("Revoke viewer");
  await save(admin, "Revoke");
  await page.see("does not know that token");
  await admin.see("DELETE /api/v1/tokens/viewer");
});

test("two editors do not overwrite each other", async (t) => {
  const daemon = await started(t, "--allow-faults");
  for (const name of ["one", "two"]) await daemon.cli(`route add ${name} --via 127.0.0.1:9`);
  await daemon.cli("rule add dice --action split --seed 9007199254740993");
  const pages = [await opened(t, daemon), await opened(t, daemon)];
  for (const page of pages) {
    await page.visit("Configure");
    await page.press("Edit route one");
  }
  await save(pages[0], "Save", { "Target name": "iqn.first:*" });
  await submit(pages[1], "Save", { "Initiator name": "iqn.second:*" });
  await pages[1].see("Someone else has changed");

  await pages[0].press("Move route two up");
  await pages[0].see("Route one can never match");
  await save(pages[0], "Go ahead");
  await pages[0].locator("tbody tr:first-child", { hasText: "two" }).waitFor();
  const routes = (await daemon.get("routes")).map(({ name, target, initiator }) => [name, target, initiator]);
  assert.deepEqual(routes, [
    ["two", undefined, undefined],
    ["one", "iqn.first:*", undefined],
  ]);
  assert.match(await daemon.cli("export"), /seed = 9007199254740993/);
  await pages[0].press("Explain…");
  await submit(pages[0], "Explain", { "Initiator name": "iqn.any:host" });
  await pages[0].see("It takes the route two");
});

test("an edit asks before it replaces another's secret or ends sessions", async (t) => {
  const daemon = await started(t);
  await daemon.cli(`target add ${DISK} --size 1MiB --ram`);
  await daemon.cli("route add one --via 127.0.0.1:9 --via 127.0.0.1:10");
  await daemon.cli("route drain 127.0.0.1:9");
  const pages = [await opened(t, daemon), await opened(t, daemon)];
  const [first, second] = pages;
  await first.visit("Configure");
  await first.press("Edit route one");
  await save(first, "Save", { "Next hops": "127.0.0.1:11" });
  await first.visit("Local targets");
  await first.press(`Edit target ${DISK}`);
  await save(first, "Save", { "CHAP user": "host", "CHAP secret": "the-first-secret" });
  for (const page of pages) {
    await page.visit("Configure");
    await page.visit("Local targets");
    await page.getByText("CHAP", { exact: true }).waitFor();
    await page.press(`Edit target ${DISK}`);
    await page.getByRole("dialog").waitFor();
  }
  await save(first, "Save", { "CHAP secret": "its-next-secret" });
  await submit(second, "Save", { "CHAP secret": "a-rival-secret" });
  await second.see("perhaps this secret");
  assert.match(await daemon.cli("export --secrets"), /its-next-secret/);
  await submit(second, "Save", { Name: REMOTE });
  await second.see("initiators must log in to the new name");
  assert.equal((await daemon.get("targets"))[0].name, DISK);
});

test("a change shows what it does before it is made, and the history undoes it", async (t) => {
  const daemon = await started(t);
  await daemon.cli("route add all --via 127.0.0.1:9");
  await daemon.cli(`target add ${DISK} --size 8MiB --ram`);
  const load = spawn("iscsi-perf", ["-m", "1", `iscsi://${daemon.portal}/${DISK}/0`], { stdio: "ignore" });
  t.after(() => load.kill("SIGKILL"));
  const page = await opened(t, daemon);
  await page.getByRole("table").getByRole("link", { name: "iscsi-perf" }).waitFor();
  await page.visit("Configure");
  await page.press("Add route");
  await submit(page, "Add", { Name: "late", "Next hops": "127.0.0.1:10" });
  await page.see("Route late can never match");
  assert.equal((await daemon.get("routes")).length, 1);
  await save(page, "Go ahead");
  assert.equal((await daemon.get("routes")).length, 2);

  await page.visit("Local targets");
  await page.press(`Remove target ${DISK}`);
  await page.see(/This ends 1 session .*iscsi-perf/);
  await page.see("is a RAM disk, so all its data is lost");
  await page.press("Cancel");

  await page.visit("History");
  await page.press("Changes of revision 3");
  await page.see("+ route late");
  await page.press("Close");
  await page.press("Undo revision 3");
  await page.see("- route late");
  await save(page, "Undo");
  await page.see("restore revision 2");
  assert.equal((await daemon.get("routes")).length, 1);
});

test("a slow answer never puts an older table over a newer one", async (t) => {
  const daemon = await started(t);
  await daemon.cli(`target add ${DISK} --size 1MiB`);
  const page = await opened(t, daemon);
  await page.visit("Configure");
  await page.visit("Local targets");
  await page.press(`Edit target ${DISK}`);
  const held = new Promise((resolve) => page.route("**/api/v1/targets", resolve, { times: 1 }));
  const slow = await held;
  await submit(page, "Save", { "Initiator addresses": "192.0.2.7" });
  await page.see("Saved");
  await slow.continue();
  await page.getByRole("dialog").waitFor({ state: "detached" });
  await page.press(`Edit target ${DISK}`);
  assert.equal(await page.field("Initiator addresses").inputValue(), "192.0.2.7");
});

test("many trace tabs leave the browser a connection", async (t) => {
  const first = await opened(t, await started(t));
  await first.visit("Live trace");
  for (let count = 0; count < 7; count++) {
    const tab = await first.context().newPage();
    await tab.goto(first.url());
    await tab.getByText("the table is at revision").or(tab.getByText("No records yet")).waitFor();
    t.after(() => tab.close());
  }
  await first.see("Stopped for newer tabs");
  await first.press("Clear");
  await first.getByText("Live", { exact: true }).waitFor();
});

test("text from the wire stays text, and the console reconnects", async (t) => {
  const daemon = await started(t);
  await daemon.cli(`target add ${DISK} --size 1MiB --ram`);
  const page = await opened(t, daemon);
  await page.visit("Live trace");
  await page.see("No records yet");
  await daemon.kill();
  await page.see("What you see may be old");
  await daemon.start();
  await page.getByText("Connected", { exact: true }).waitFor();

  const markup = "<img src=x onerror=alert(1)><b>bold</b>";
  const keys = Buffer.from(
    `InitiatorName=iqn.2026-12.test:host\0InitiatorAlias=${markup}\0TargetName=${DISK}\0`,
  );
  const login = Buffer.alloc(48 + Math.ceil(keys.length / 4) * 4);
  login.writeUInt16BE(0x4387);
  login.writeUInt32BE(keys.length, 4);
  keys.copy(login, 48);
  const socket = connect(daemon.portal.split(":")[1], "127.0.0.1").on("error", () => {});
  t.after(() => socket.destroy());
  socket.write(login);
  await once(socket, "data");
  for (const name of ["Live trace", "Overview", "Sessions", "iqn.2026-12.test:host"]) {
    await page.visit(name);
    await page.see(markup);
    assert.equal(await page.locator("main img, main b").count(), 0);
  }
});

test("a peer is shown, followed into, traced and edited, and is seen to be down", async (t) => {
  const [home, far] = [await started(t, "--name", "home"), await started(t)];
  await far.cli(`target add ${DISK} --size 8MiB --ram`);
  await far.cli("rule add slow --action throttle --iops 20");
  const page = await opened(t, home);
  await page.visit("Configure");
  await page.visit("Trunks and peers");
  await page.press("Add peer");
  await save(page, "Add", { Name: "far", URL: far.address, Token: far.token });
  await home.cli("trunk add far");
  await page.visit("Routes");
  await page.press("Add route");
  await save(page, "Add", { Name: "out", "Next hops": `${far.portal} by trunk far` });
  const load = spawn("iscsi-perf", ["-m", "1", `iscsi://${home.portal}/${DISK}/0`], { stdio: "ignore" });
  t.after(() => load.kill("SIGKILL"));

  await page.visit("Sites");
  await page
    .locator(".map")
    .getByRole("link", { name: /^far .*iB\/s/ })
    .waitFor();
  await page.locator("header").getByRole("link", { name: "Sessions" }).click();
  await page.getByRole("link", { name: "iscsi-perf" }).first().click();
  await page.getByRole("region", { name: "Across switches" }).getByRole("link", { name: "far" }).click();
  await page.see("this switch");
  await page.getByRole("main").getByRole("link", { name: "Live trace" }).click();
  await page.see("rule=slow");
  await page.visit("Configure");
  await page.visit("Rules");
  await page.press("Remove rule slow");
  await save(page, "Remove");
  assert.deepEqual(await far.get("rules"), []);

  await far.kill();
  await page.see("The peer far is down");
  await page.getByLabel("Switch", { exact: true }).selectOption("");
  await page.visit("Sites");
  await page.getByRole("table").getByText("down", { exact: true }).waitFor();
});
