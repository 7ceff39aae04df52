import sim = require("../machine/machine.ts");

const busy = Object.assign(new Error("The database is locked."), { code: "SQLITE_BUSY" });

/** As much of SQLite as the supervisor's lock on its home uses. */
class Lock {
  close = (): void => {};

  exec(sql: string): void {
    const { machine, running } = sim;
    const { disk } = machine;
    if (sql !== "BEGIN EXCLUSIVE") return;
    if (disk.locked || !running.alive) throw busy;
    const { cleanups } = running;
    disk.locked = true;
    this.close = () => {
      if (cleanups.delete(this.close)) disk.locked = false;
    };
    cleanups.add(this.close);
  }

  pragma(text: string): number {
    const { machine } = sim;
    const [, value] = /^user_version = (\d+)/.exec(text) ?? [];
    if (value && machine.effect()) machine.disk.generation = Number(value);
    return machine.disk.generation;
  }
}

export = Lock;
