import { machine } from "../machine.ts";

export async function loadModule(file: string): Promise<unknown> {
  return machine.modules.get(file)?.();
}
