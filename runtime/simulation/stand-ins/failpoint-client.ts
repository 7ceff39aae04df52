import type { FailpointHook } from "../../../actors/node/failpoints.ts";
import { machine } from "../machine/machine.ts";

export async function connectFailpoints(): Promise<FailpointHook> {
  return machine.onFailpoint;
}
