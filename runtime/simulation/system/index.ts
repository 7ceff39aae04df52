// The entry of the simulator's bundle. Every file in this folder runs inside it, on simulated timers.
export { SimulatedSystem } from "./system.ts";
