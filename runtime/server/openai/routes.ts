// The routes of OpenAI's Chat Completions. A model is an agent.
import { z } from "zod";
import { uniqueId } from "../../../protocol/call-id.ts";
import { Refusal } from "../../http/problem.ts";
import { takeBack } from "../chat/new-message.ts";
import { json, type RequestContext, route } from "../route.ts";
import { createSession, offeredAgents } from "../sessions/access.ts";
import { eventStreamType } from "../sessions/schemas.ts";
import { type Placement, Placer } from "./placement.ts";
import {
  type Completion,
  type CompletionRequest,
  completionRequest,
  readCompletion,
} from "./request.ts";
import { endingOf, openAiError, streamedCompletion, wholeCompletion } from "./responses.ts";

type Context = RequestContext<CompletionRequest>;

/** The one model of a config that has no `agents`. */
const onlyModel = "logos";

const models = route({
  method: "GET",
  path: "/v1/models",
  name: "listModels",
  summary: "Lists the agents, as OpenAI lists models.",
  errorFormat: openAiError,
  responses: {
    200: {
      description: "The agents.",
      schema: z.looseObject({ data: z.array(z.looseObject({ id: z.string() })) }),
    },
  },
  async handle(context) {
    const agents =
      context.logos.agents().length > 0 ? offeredAgents(context) : [{ name: onlyModel }];
    const data = agents.map(({ name, ...rest }) => ({
      id: name,
      object: "model",
      created: 0,
      owned_by: "logos",
      ...rest,
    }));
    return json({ object: "list", data });
  },
});

const complete = route({
  method: "POST",
  path: "/v1/chat/completions",
  name: "createCompletion",
  summary: "Runs a turn for the last message, as OpenAI's Chat Completions.",
  headers: ["Idempotency-Key", "X-Logos-Session"],
  errorFormat: openAiError,
  body: completionRequest,
  responses: {
    200: {
      description: "A completion, or its chunks.",
      schema: z.looseObject({ choices: z.array(z.unknown()) }),
      type: eventStreamType,
    },
  },
  async handle(context) {
    const { principal, allowance, traceparent } = context;
    const [agent, completion] = [agentOf(context), readCompletion(context.body)];
    const { prompt } = completion;
    const detach = context.holdOpen();
    if (context.request.headers.get("x-openwebui-task")) return runTask(context, completion, agent);
    const { session, key, replaces } = await place(context, completion, agent);
    context.noteSession(session.id);
    const submitted = await allowance.withTurn(session.id, async () => {
      if (replaces) await takeBack(principal, session, replaces, prompt);
      return session.submit(prompt, { key, traceparent });
    });
    if (context.body.stream) return streamedCompletion(context, session, submitted);
    return wholeCompletion(
      context,
      session,
      key,
      await endingOf(session, session.wait({ key, detach })),
    );
  },
});

export const completionRoutes = [models, complete];

/** A config with no `agents` has nothing to choose from, so any name will do. */
function agentOf(context: Context): string | undefined {
  if (context.logos.agents().length === 0) return undefined;
  const names = offeredAgents(context).map(({ name }) => name);
  if (names.includes(context.body.model)) return context.body.model;
  throw new Refusal("not_found", `There is no such model. The models are: ${names.join(", ")}.`);
}

function place(
  context: Context,
  completion: Completion,
  agent: string | undefined,
): Promise<Placement> {
  const { headers } = context.request;
  const placer = new Placer(context, completion, agent);
  const [name, chat] = [headers.get("x-logos-session"), headers.get("x-openwebui-chat-id")];
  if (name !== null) return placer.inNamedSession(name, false);
  // Open WebUI gives all its temporary chats this one id.
  return chat && chat !== "local" ? placer.inNamedSession(chat, true) : placer.byHistory();
}

/** Open WebUI asks for titles and tags here too. They are answered by the model alone, and leave no session. */
async function runTask(
  context: Context,
  { prompt }: Completion,
  agent: string | undefined,
): Promise<Response> {
  const options = { id: `task-${uniqueId()}`, agent, tools: [], loop: true, system: "" };
  const session = await createSession(context, options);
  try {
    const turn = context.allowance.withTurn(session.id, () => session.prompt(prompt), {
      awaitsEnd: true,
    });
    const [key, ending] = ["task", await endingOf(session, turn)];
    return context.body.stream
      ? streamedCompletion(context, session, { key, ending })
      : wholeCompletion(context, session, key, ending);
  } finally {
    // The answer stands even if its session is left behind.
    await session.remove({ force: true }).catch(() => {});
  }
}
