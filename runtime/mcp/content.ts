import { type CallToolResult, isSpecType, type Tool } from "@modelcontextprotocol/server";
import { isObject, type JsonObject } from "../../protocol/json.ts";
import type { Capability, Outcome } from "../../protocol/messages.ts";
import {
  isMcpResult,
  outcomeText,
  type ShownImage,
} from "../../store/session/conversation/tool-result-view.ts";

/**
 * Describes a tool for MCP. A bridged server's metadata is kept, unless clients would refuse it.
 */
export function toMcpTool({ name, description, effect, input, mcp = {} }: Capability): Tool {
  const hints = {
    readOnlyHint: effect === "read",
    idempotentHint: effect === "read" || effect === "idempotent",
  };
  const inputSchema = (input ?? { type: "object" }) as Tool["inputSchema"];
  const plain: Tool = { name, description, inputSchema, annotations: hints };
  const { title, annotations, outputSchema } = mcp;
  const objectOutput = isObject(outputSchema) && outputSchema.type === "object";
  const whole = {
    ...plain,
    title,
    annotations: { ...(annotations as JsonObject), ...hints },
    outputSchema: objectOutput ? outputSchema : undefined,
  };
  const bare: Tool = { ...plain, inputSchema: { type: "object" } };
  return ([whole, plain].find((tool) => isSpecType.Tool(tool)) ?? bare) as Tool;
}

/** Converts an outcome. A failure becomes a result too, so that the client's model can read it. */
export function toMcpResult(outcome: Outcome): CallToolResult {
  const images: ShownImage[] = [];
  if (
    "result" in outcome &&
    isMcpResult(outcome.result) &&
    isSpecType.CallToolResult(outcome.result)
  )
    return outcome.result as CallToolResult;
  const text = outcomeText(outcome, images);
  const content: CallToolResult["content"] = [
    { type: "text", text },
    ...images.map(({ data, mediaType }) => ({ type: "image" as const, data, mimeType: mediaType })),
  ];
  if ("error" in outcome) return { content, isError: true };
  const { result } = outcome;
  return { content, ...(isObject(result) && images.length === 0 && { structuredContent: result }) };
}
