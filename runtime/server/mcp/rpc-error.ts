import type { Problem } from "../../http/problem.ts";

/** Returns a problem as JSON-RPC's error. `id` is that of the request, if it is known. */
export function rpcError({ code, detail }: Problem, id: unknown = null): object {
  return {
    jsonrpc: "2.0",
    id,
    error: { code: code === "not_json" ? -32700 : -32000, message: detail },
  };
}
