// Keeps a link for each owner, for a bridge whose server takes a secret of the owner's. A link has one
// set of headers for life, so an MCP session is never used with a secret other than the one that began
// it. The bridge's own link only lists the tools.
import { isDeepStrictEqual } from "node:util";
import type { ServerAddress } from "../link.ts";
import { HttpLink } from "./http-link.ts";
import {
  type Credentials,
  listingCredentials,
  OwnerSecrets,
  type OwnerSecretsSpec,
} from "./owner-secrets.ts";

const defaultLimits = { maxLinks: 256, idleMs: 10 * 60_000 };

type OwnerLink = {
  owner: string | undefined;
  link: HttpLink;
  headers: Credentials["headers"];
  /** How many calls are using the link. */
  calls: number;
  idleTimer?: NodeJS.Timeout;
};

/** Returns the address of the bridge's own link, which has no owner's secret. */
export function listingAddress(address: ServerAddress): ServerAddress {
  const { ownerSecrets } = address;
  return ownerSecrets ? withCredentials(address, listingCredentials(ownerSecrets)) : address;
}

export class OwnerLinks {
  readonly #address: ServerAddress;
  readonly #isSse: boolean;
  readonly #secrets: OwnerSecrets;
  readonly #limits: typeof defaultLimits;
  /** Each owner's current link, with the one that was used longest ago first. */
  readonly #current = new Map<string | undefined, OwnerLink>();
  /** Every open link: those in `#current`, and those with a replaced secret that still have calls running. */
  readonly #open = new Set<OwnerLink>();

  constructor(
    address: ServerAddress,
    spec: OwnerSecretsSpec,
    isSse: boolean,
    limits = defaultLimits,
  ) {
    this.#address = { ...address, ownerSecrets: undefined };
    this.#isSse = isSse;
    this.#secrets = new OwnerSecrets(spec);
    this.#limits = limits;
  }

  /** Runs `work` with the owner's link. Throws before anything is sent if the owner has no secret. */
  async use<T>(owner: string | undefined, work: (link: HttpLink) => Promise<T>): Promise<T> {
    const credentials = await this.#secrets.credentialsOf(owner).catch((error) => {
      this.#retire(this.#current.get(owner));
      throw error;
    });
    const used = this.#linkFor(owner, credentials);
    clearTimeout(used.idleTimer);
    used.calls += 1;
    try {
      return await work(used.link);
    } finally {
      used.calls -= 1;
      if (this.#current.get(owner) !== used) this.#retire(used);
      else if (used.calls === 0)
        used.idleTimer = setTimeout(() => this.#retire(used), this.#limits.idleMs).unref();
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.#open].map(({ link }) => link.close()));
  }

  #linkFor(owner: string | undefined, credentials: Credentials): OwnerLink {
    const { headers } = credentials;
    let found = this.#current.get(owner);
    if (!found || !isDeepStrictEqual(found.headers, headers)) {
      this.#retire(found);
      this.#makeRoom();
      const link = new HttpLink(withCredentials(this.#address, credentials), this.#isSse, () => {});
      found = { owner, link, headers, calls: 0 };
      this.#open.add(found);
    }
    this.#current.delete(owner);
    this.#current.set(owner, found);
    return found;
  }

  #makeRoom(): void {
    const { maxLinks } = this.#limits;
    if (this.#open.size < maxLinks) return;
    const idle = [...this.#current.values()].find(({ calls }) => calls === 0);
    if (!idle)
      throw new Error(`All ${maxLinks} links to the server are in use, so nothing was sent.`);
    this.#retire(idle);
  }

  /** Gives a link no more calls, and closes it unless it has some running. */
  #retire(retired: OwnerLink | undefined): void {
    if (!retired) return;
    if (this.#current.get(retired.owner) === retired) this.#current.delete(retired.owner);
    clearTimeout(retired.idleTimer);
    if (retired.calls === 0 && this.#open.delete(retired)) void retired.link.disconnect();
  }
}

function withCredentials(address: ServerAddress, { headers, secrets }: Credentials): ServerAddress {
  return {
    ...address,
    headers: { ...address.headers, ...headers },
    secrets: [...(address.secrets ?? []), ...secrets],
    maskedInAnswers: secrets,
  };
}
