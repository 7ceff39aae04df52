import fc from "fast-check";
import { expect, test } from "vitest";
import { PackedMap, pack } from "../../store/plugin/packed-map.ts";
import { checkProperty } from "../support/search.ts";

const key = fc.string({ unit: fc.constantFrom(..."ab ,%!é"), maxLength: 3 });
const step = fc.tuple(fc.constantFrom("set", "set", "set", "delete", "pack"), key, fc.nat());

test("a packed map has the items of an ordinary one, whenever it is packed again", () =>
  checkProperty(
    fc.property(fc.array(step, { maxLength: 60, size: "max" }), (steps) => {
      const model = new Map();
      let map = new PackedMap(undefined, Number);
      for (const [does, name, value] of steps) {
        expect([map.has(name), map.get(name)]).toEqual([model.has(name), model.get(name)]);
        if (does === "set") for (const each of [map, model]) each.set(name, value);
        if (does === "delete") expect(map.delete(name)).toBe(model.delete(name));
        if (does !== "pack") continue;
        const entries = map.entries();
        map = new PackedMap(pack(entries), Number);
        expect(map.entries()).toEqual(entries);
      }
      expect([map.size, new Map(map.entries())]).toEqual([model.size, model]);
      for (const [name, value] of model) expect(map.get(name)).toBe(value);
    }),
    100,
  ));
