// The format of every NATS message that Logos publishes: a header, which is one line of JSON, and
// then a body of any bytes.
import { isObject } from "../json.ts";

export function encodeEnvelope(header: object, body: Buffer = Buffer.alloc(0)): Buffer {
  return Buffer.concat([Buffer.from(`${JSON.stringify(header)}\n`), body]);
}

/**
 * Returns undefined unless the header passes `isValid`, since anyone with the account can publish
 * on any subject.
 */
export function decodeEnvelope<Header>(
  data: Uint8Array,
  isValid: (header: Record<string, unknown>) => boolean,
): { header: Header; body: Buffer } | undefined {
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.byteLength);
  const end = bytes.indexOf("\n");
  let header: unknown;
  try {
    header = JSON.parse(bytes.toString("utf8", 0, end));
  } catch {
    return undefined;
  }
  if (!isObject(header) || !isValid(header)) return undefined;
  return { header: header as Header, body: bytes.subarray(end + 1) };
}

/** Always returns at least one piece, even for an empty body. */
export function splitIntoPieces(body: Buffer, pieceBytes: number): Buffer[] {
  const count = Math.max(1, Math.ceil(body.length / pieceBytes));
  return Array.from({ length: count }, (_, n) =>
    body.subarray(n * pieceBytes, (n + 1) * pieceBytes),
  );
}
