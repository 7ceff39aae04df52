// A provider in OpenAI's chat format, which streams its text over time as a live model does. It
// asks for the tool `note` until the conversation has as many results as its argument says.
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

const [title = "", rounds] = process.argv.slice(2);
const [pieces, pieceMs] = [10, 20];
process.title = title;

const server = createServer(async (request, response) => {
  const { messages } = /** @type {{ messages: { role: string }[] }} */ (await json(request));
  const round = messages.filter(({ role }) => role === "tool").length;
  /** @type {(delta: object, finish?: string) => unknown} */
  const send = (delta, finish) => {
    const chunk = { choices: [{ index: 0, delta, finish_reason: finish ?? null }] };
    return response.write(`data: ${JSON.stringify(chunk)}\n\n`);
  };
  response.writeHead(200, { "content-type": "text/event-stream" });
  for (let piece = 0; piece < pieces; piece += 1) {
    await sleep(pieceMs);
    send({ content: `Piece ${piece} of reply ${round}. ` });
  }
  if (round < Number(rounds)) {
    const call = { name: "note", arguments: JSON.stringify({ text: `${round}`.padEnd(100, "x") }) };
    const calls = [{ index: 0, id: `call${round}`, type: "function", function: call }];
    send({ tool_calls: calls }, "tool_calls");
  } else send({}, "stop");
  response.end("data: [DONE]\n\n");
});
server.listen(0, "127.0.0.1", () => process.send?.(server.address()));
