import { expect, test } from "vitest";
import { providedTesting } from "../../runtime/modules/provided.ts";
import * as testing from "../../runtime/testing.ts";

test("a user's file with nothing installed can import all of logos-harness/testing", () => {
  expect(Object.keys(providedTesting).sort()).toEqual(Object.keys(testing).sort());
});
