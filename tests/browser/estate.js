// A switch with 2,000 sessions of 200 hosts to 100 targets behind 13 next hops, one of which is down.

import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Switch } from "./support.js";

export const DEAD_HOP = "127.0.0.1:9";
const [HOSTS, TARGETS, SESSIONS_OF_HOST, LIVE_HOPS] = [200, 100, 10, 12];

const padded = (number) => String(number).padStart(2, "0");

/** As ESXi, open-iscsi and Windows name themselves. */
export function hostName(number) {
  if (number < 140)
    return `iqn.1998-01.com.vmware:esx${padded(number)}.dc1.example.com:${1074580 + number}:64`;
  if (number < 170) return `iqn.1993-08.org.debian:01:${(number * 2654435761).toString(16)}`;
  return `iqn.1991-05.com.microsoft:sql${padded(number - 170)}.corp.example.com`;
}

export function targetName(number) {
  return number % 2
    ? `iqn.2003-01.com.example:store${padded(number)}`
    : `iqn.2001-05.com.equallogic:0-8a0906-${(number * 40503).toString(16)}-2d7000000f94f3c1-volume${padded(number)}`;
}

/** One session that reads a block now and then, and throws the answers away. */
class Session {
  number = 0;

  async logIn(portal, initiator, target) {
    const [host, port] = portal.split(":");
    const keys = Buffer.from(`InitiatorName=${initiator}\0TargetName=${target}\0`);
    const login = Buffer.alloc(48 + Math.ceil(keys.length / 4) * 4);
    login.writeUInt16BE(0x4387);
    login.writeUInt32BE(keys.length, 4);
    keys.copy(login, 48);
    this.socket = connect(Number(port), host).on("error", () => {});
    this.socket.write(login);
    await once(this.socket, "data");
    return this;
  }

  read(lun, lba, blocks) {
    const command = Buffer.alloc(48);
    command.writeUInt16BE(0x01c1);
    command[9] = lun;
    command.writeUInt32BE(this.number + 1, 16);
    command.writeUInt32BE(blocks * 512, 20);
    command.writeUInt32BE(this.number++, 24);
    command[32] = 0x28;
    command.writeUInt32BE(lba, 34);
    command.writeUInt16BE(blocks, 39);
    this.socket.write(command);
  }
}

function apply(daemon, table) {
  writeFileSync(join(daemon.dir, "table.toml"), table);
  return daemon.cli(`apply ${join(daemon.dir, "table.toml")}`);
}

export class Estate {
  array = new Switch();
  daemon = new Switch();
  sessions = [];
  isStopped = false;

  async start(...flags) {
    const portals = Array.from({ length: LIVE_HOPS - 1 }, (_, index) => [
      "--listen",
      `127.0.0.${index + 2}:0`,
    ]);
    await this.array.start("--allow-faults", "--archive-size", "0", ...portals.flat());
    await this.daemon.start(...flags);
    const hops = (await this.array.get("status")).portals.map(({ listen }) => listen);
    const numbers = [...Array(TARGETS).keys()];
    const luns = [0, 1].map((id) => `{ id = ${id}, ram = true, size = "1MiB" }`);
    const target = (number) =>
      `[[target]]\nname = "${targetName(number)}"\nping_interval = "1h"\nlun = [${luns}]\n`;
    const route = (number) =>
      `[[route]]\nname = "to-${padded(number)}"\ntarget = "${targetName(number)}"\nvia = "${hops[number % LIVE_HOPS]}"\n`;
    await apply(this.array, numbers.map(target).join(""));
    await apply(this.daemon, `${numbers.map(route).join("")}[[route]]\nname = "old"\nvia = "${DEAD_HOP}"\n`);
    for (let host = 0; host < HOSTS; host++) {
      const logIn = (_, index) =>
        new Session().logIn(this.daemon.portal, hostName(host), targetName((host * 7 + index * 3) % TARGETS));
      this.sessions.push(...(await Promise.all(Array.from({ length: SESSIONS_OF_HOST }, logIn))));
    }
    (
      await new Session().logIn(this.daemon.portal, hostName(3), "iqn.2003-01.com.example:retired")
    ).socket.destroy();
    this.working = this.work();
    return this;
  }

  /** About 400 reads a second, most of them by the first hosts. */
  async work() {
    for (let round = 0; !this.isStopped; round++) {
      for (let count = 0; count < 20; count++) {
        const session = this.sessions[Math.floor(Math.random() ** 3 * this.sessions.length)];
        session.read(round % 2, Math.floor(Math.random() * 200) * 8, [8, 8, 16, 64][count % 4]);
      }
      await sleep(50);
    }
  }

  async stop() {
    this.isStopped = true;
    await this.working;
    for (const { socket } of this.sessions) socket.destroy();
    await Promise.all(
      [this.array, this.daemon].filter(({ process }) => process).map((daemon) => daemon.stop()),
    );
  }
}
