// The console at the size of a real estate.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import axe from "axe-core";
import { DEAD_HOP, Estate, hostName, targetName } from "./estate.js";
import { launch, open } from "./support.js";

const BAD_LUN = `${targetName(7)}/1`;
const estate = new Estate();
let browser;

before(async () => {
  // On a busy test machine, anything may be slow.
  await estate.start("--slow-after", "1h");
  await estate.array.cli("rule add bad --action error --sense 03/11/00 --match target==*:store07&&lun==1");
  browser = await launch();
});
after(() => Promise.all([browser?.close(), estate.stop()]));

async function opened(t, options) {
  const page = await open(browser, estate.daemon, options);
  page.setDefaultTimeout(60_000);
  page.go = (path) => page.evaluate((hash) => (location.hash = hash), `#/${path}`);
  page.region = (name) => page.getByRole("region", { name, exact: true });
  t.after(() => page.close().then(() => assert.deepEqual(page.faults, [])));
  return page;
}

/** The map's boxes that overlap another, or whose words do not fit. */
function untidyBoxes() {
  const boxes = [...document.querySelectorAll(".box")];
  const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const isUntidy = (box) =>
    box.scrollWidth > box.clientWidth ||
    box.scrollHeight > box.clientHeight ||
    boxes.some(
      (other) => other !== box && overlap(box.getBoundingClientRect(), other.getBoundingClientRect()),
    );
  return boxes.filter(isUntidy).map((box) => box.textContent);
}

test("the overview leads to the one bad disk, and the map hides no trouble", async (t) => {
  const page = await opened(t);
  const [map, problems] = [page.locator(".map"), page.region("What is wrong")];
  await map.locator(".box.bad", { hasText: DEAD_HOP }).waitFor();
  await map.locator(".box.bad", { hasText: "store07" }).waitFor();
  await map.locator(".map-column", { hasText: "Initiators" }).getByRole("button").last().click();
  await map.locator(".members").getByRole("link", { name: "esx107", exact: true }).waitFor();
  const shown = await map.locator(".map-column:first-child a strong, .members a").allTextContents();
  assert.equal(new Set(shown).size, 200);

  await problems.getByRole("link", { name: `${targetName(7)} LUN 1 at` }).click();
  await page.getByRole("heading", { name: "store07 LUN 1" }).waitFor();
  await page
    .region("Load shape")
    .getByRole("img", { name: /^4: \d+%/ })
    .waitFor();
  await page.region("Findings").getByText("MEDIUM ERROR").first().waitFor();
  await page.region("Sessions of its target").getByText("20", { exact: true }).first().waitFor();
  const chart = page.region("I/Os");
  await chart.getByRole("img").hover();
  await chart
    .locator(".moment")
    .getByText(/^\d\d:\d\d:\d\d$/)
    .waitFor();
  await page.press("24 h");
  await page.see("Last 24 h");
  assert.match(page.url(), /range=24h/);

  await page.getByRole("main").getByRole("link", { name: "Live trace" }).click();
  const record = page.locator(".record-list .record").last();
  await record.getByText("store07", { exact: true }).waitFor();
  assert.match(await record.textContent(), /#\d+(esx\d+|sql\d+|debian:01:\w+)[→←]store07.*lun=1/);
});

test("2,000 sessions are sorted, searched and grouped, with few rows in the page", async (t) => {
  const page = await opened(t);
  await page.visit("Sessions");
  const live = page.region("Live");
  const rows = live.locator("tr[data-key]");
  await live.getByText("2,000", { exact: true }).waitFor();
  assert.ok((await rows.count()) < 60);
  const refusal = await page.region("Ended").getByText("Login refused").boundingBox();
  assert.ok(refusal.y < 768);

  for (const title of ["Initiator", "Initiator"]) await live.getByRole("button", { name: title }).click();
  assert.match(await rows.first().textContent(), /esx139/);
  await live.getByRole("group").evaluate((list) => list.scrollTo(0, list.scrollHeight));
  await rows.last().getByText("sql00").waitFor();

  const hop = (await estate.daemon.get("hops"))[4].address;
  for (const [words, count] of [
    ["esx07.", 10],
    [hop, 160],
    ["target=store07 initiator=esx01.", 1],
    ["initiator=store07", 0],
  ]) {
    await live.getByRole("searchbox").fill(words);
    await live.getByText(`${count} of 2,000`, { exact: true }).waitFor();
  }
  await live.getByRole("searchbox").fill("");
  await live.getByRole("combobox").selectOption("Next hop");
  assert.equal(await rows.count(), 12);
  await page.press(`${hop} · 160`);
  await page.reload();
  await live.getByRole("button", { name: `${hop} · 160` }).waitFor();
});

for (const [width, colorScheme] of [
  [390, "light"],
  [390, "dark"],
  [1366, "light"],
  [1366, "dark"],
]) {
  test(`every page fits ${width} px, and axe-core finds nothing serious in the ${colorScheme} theme`, async (t) => {
    const page = await opened(t, { viewport: { width, height: 800 }, colorScheme });
    await page.evaluate(axe.source);
    const [{ id }] = await estate.daemon.get("sessions?brief=true");
    for (const [path, text] of [
      ["", "not at fault"],
      ["trace", "Data-In"],
      ["sessions", "Login refused"],
      [`sessions/${id}`, "Last PDUs"],
      ["load", "healthy"],
      [`load/lun?name=${BAD_LUN}`, "Sequential"],
      [`load/initiator?name=${hostName(0)}`, "round trip"],
      [`load/target?name=${targetName(0)}`, "round trip"],
      [`load/hop?name=${DEAD_HOP}`, "No reads or writes in this time"],
      ["configure/routes?search=to-0", "io-errors"],
      ["access", "PUT /api/v1/table"],
    ]) {
      await page.go(path);
      await page.getByRole("main").getByText(text).filter({ visible: true }).first().waitFor();
      const found = await page.evaluate(async () => {
        const { violations } = await window.axe.run({ resultTypes: ["violations"] });
        const serious = violations.filter(({ impact }) => ["serious", "critical"].includes(impact));
        const parts = [document.documentElement, ...document.querySelectorAll("main, .card")];
        return [
          ...serious.map(({ id, nodes }) => `${id}: ${nodes[0].html}`),
          ...parts
            .filter((part) => part.scrollWidth > part.clientWidth)
            .map((part) => `too wide: ${part.ariaLabel ?? part.tagName}`),
        ];
      });
      assert.deepEqual([path, ...found, ...(await page.evaluate(untidyBoxes))], [path]);
    }
  });
}

test("short names keep what tells hosts apart", async (t) => {
  const page = await opened(t);
  const expected = {
    "iqn.1998-01.com.vmware:vm07.dc1.example.com:1074587:64": "vm07.dc1",
    "iqn.1998-01.com.vmware:vm07.dc2.example.com:1074599:64": "vm07.dc2",
    "iqn.1998-01.com.vmware:vm08.dc1.example.com:1074588:64": "vm08",
    "iqn.2020-01.com.alpha:host": "alpha:host",
    "iqn.2020-01.com.beta:host": "beta:host",
    "iqn.2001-05.com.equallogic:0-8a0906-4a1b2c3d4-2d7000000f94f3c1-mail": "…mail",
    "iqn.2020-01.org.x:a-very-long-name-of-one-host-1-with-a-long-ending-too": "…1-with-a-long-ending-too",
    "iqn.2020-01.org.x:a-very-long-name-of-one-host-2-with-a-long-ending-too": "…2-with-a-long-ending-too",
    "eui.02004567a425678d": "eui.02004567a425678d",
  };
  const shortened = await page.evaluate(async (names) => {
    const { learnNames, shortName } = await import("/js/names.js");
    learnNames(names);
    return names.map(shortName);
  }, Object.keys(expected));
  shortened.forEach((short, index) => {
    const wanted = Object.values(expected)[index];
    assert.ok(
      wanted.startsWith("…") ? short.endsWith(wanted.slice(1)) && short.length <= 30 : short === wanted,
      short,
    );
  });
});
