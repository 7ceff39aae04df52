import type { JsonObject } from "../../../protocol/json.ts";

/** Who has sent a request. */
export interface User {
  /** Your own id for the user, who becomes the owner of the sessions that they create. */
  owner: string;
  /** The default is none but `user`. A role that the server's `roles` does not define gives nothing. */
  roles?: string[];
  /** The metadata of the sessions that the user creates. The default is none. */
  metadata?: JsonObject;
}

/** Identifies a request's sender from its headers, or returns nothing to refuse it. It must not read the body. */
export type Authenticate = (
  request: Request,
) => User | null | undefined | Promise<User | null | undefined>;
