// The least that a Node server can do between a client and a provider: it pipes the bytes, and records nothing.
import { Agent, createServer, request } from "node:http";

const [provider = ""] = process.argv.slice(2);
const agent = new Agent({ keepAlive: true });

const server = createServer((incoming, outgoing) => {
  const { method, url = "", headers } = incoming;
  const upstream = request(provider + url, { method, headers, agent }, (answer) =>
    answer.pipe(outgoing.writeHead(answer.statusCode ?? 502, answer.headers)),
  );
  incoming.pipe(upstream);
});
server.listen(0, "127.0.0.1", () => process.send?.(server.address()));
