import { PassThrough } from "node:stream";
import { StdioServerTransport } from "@modelcontextprotocol/server/stdio";
import { TruncatingLineSplitter } from "../../actors/mcp/stdio/line-splitter.ts";
import { maxValueBytes } from "../../protocol/json.ts";
import { markInexactArguments } from "./exact-arguments.ts";

const maxLineBytes = 2 * maxValueBytes;

/** The SDK's transport on this process's stdio, with each line checked before the SDK parses it. */
export function stdioTransport(): StdioServerTransport {
  const checked = new PassThrough();
  const lines = new TruncatingLineSplitter(maxLineBytes, 1, {
    onLine: (line) => checked.write(`${markInexactArguments(line)}\n`),
    // The connection ends, as it does in the SDK, so that the client does not wait for an answer.
    onTooLong() {
      checked.end();
      return true;
    },
  });
  process.stdin
    .on("data", (chunk: Buffer) => lines.feed(chunk))
    .on("end", () => checked.end())
    .on("error", () => checked.end());
  // A line may follow the one that ended the connection, and writing it is no reason to crash.
  checked.on("error", () => {});
  return new StdioServerTransport(checked, process.stdout, { maxBufferSize: 2 * maxLineBytes });
}
