import { machine } from "../machine/machine.ts";

export async function loadModule(
  file: string,
  _home: string,
  options?: { text?: string },
): Promise<unknown> {
  return machine.load(file, options?.text);
}
