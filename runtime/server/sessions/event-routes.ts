// The routes that read what a session has recorded.
import { z } from "zod";
import { serverEvent } from "../../http/event-stream.ts";
import { fileResponse } from "../../http/file-response.ts";
import { Refusal } from "../../http/problem.ts";
import { route } from "../route.ts";
import { reachSession } from "./access.ts";
import { disclosedEvent } from "./disclosure.ts";
import { eventStreamType, position, queryFlag, queryNumber } from "./schemas.ts";

const events = route({
  method: "GET",
  path: "/v1/sessions/{id}/events",
  name: "followEvents",
  summary: "Streams the session's past events, and then its new ones.",
  headers: ["Last-Event-ID"],
  query: z.strictObject({
    after: queryNumber(position)
      .optional()
      .describe("Only the events after this position. Last-Event-ID overrules it."),
    follow: queryFlag
      .optional()
      .describe("With false, the stream ends after the past events, with an event named done."),
  }),
  responses: {
    200: {
      description: "The id of each event is its seq. A failure is an event named error.",
      type: eventStreamType,
    },
  },
  async handle(context) {
    const { principal, request, query } = context;
    const { session } = await reachSession(context, "review");
    const lastId = request.headers.get("last-event-id");
    const after = lastId ? (/^\d{1,16}$/.test(lastId) ? Number(lastId) : Number.NaN) : query.after;
    const { follow = true } = query;
    // An aborted read checks `after` and gives nothing, so a wrong one is a 400 and not an event.
    await session.events({ after, signal: AbortSignal.abort() }).next();
    return context.stream({
      isEndless: follow,
      onProblem: (problem) => serverEvent(problem, { name: "error" }),
      async *events(signal) {
        // This tells a browser's `EventSource` how soon to reconnect, in milliseconds.
        yield "retry: 500\n\n";
        for await (const event of session.events({ after, follow, signal }))
          yield serverEvent(disclosedEvent(event, principal), { id: event.seq });
        if (!follow) yield serverEvent({}, { name: "done" });
      },
    });
  },
});

const file = route({
  method: "GET",
  path: "/v1/sessions/{id}/events/{seq}/files/{file}",
  name: "getFile",
  summary: "Downloads one of the files of a prompt, by the seq of its event and the file's id.",
  responses: { 200: { description: "The file.", type: "*/*" } },
  async handle(context) {
    const { session } = await reachSession(context, "review");
    const { seq = "", file } = context.params;
    const found =
      /^[1-9]\d{0,14}$/.test(seq) &&
      (await session.files(Number(seq))).find(({ id }) => id === file);
    if (!found) throw new Refusal("not_found", "There is no such file.");
    return fileResponse(found.data, found.mediaType);
  },
});

export const eventRoutes = [events, file];
