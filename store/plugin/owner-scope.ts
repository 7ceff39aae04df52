// An owner's scope is the name under which plugins keep that owner's state. It is a digest, because an
// owner can be any text, and a scope is a part of keys and tags. No session's id begins with "@".
import { createHash } from "node:crypto";

export function ownerScopeOf(owner: string): string {
  return `@${createHash("sha256").update(owner).digest("hex").slice(0, 32)}`;
}

export function isOwnerScope(scope: string): boolean {
  return scope.startsWith("@");
}
