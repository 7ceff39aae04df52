// The routes by which `logos serve` shows operators the visualizer. The inspector is loaded at the first
// visit. It keeps no record in the home, so `logos inspect` can run beside it.
import type { RequestContext, Route } from "../server/route.ts";
import type { Inspector } from "./inspector.ts";
import type { Project } from "./project.ts";

const page = {
  method: "GET",
  name: "inspect",
  summary: "The visualizer.",
  access: "operate",
  isOpaque: true,
  isPage: true,
  responses: {},
} as const;

export class InspectorRoutes {
  readonly routes: Route[] = [
    { ...page, path: "/inspect", access: "public", handle: redirect },
    { ...page, path: "/inspect/", handle: (context) => this.#respond(context) },
    { ...page, path: "/inspect/{name}", handle: (context) => this.#respond(context) },
  ];
  readonly #project: () => Promise<Project>;
  #inspector: Promise<Inspector> | undefined;

  constructor(project: () => Promise<Project>) {
    this.#project = project;
  }

  async close(): Promise<void> {
    await (await this.#inspector?.catch(() => {}))?.close();
  }

  async #respond({ request, params, principal, holdSocket }: RequestContext): Promise<Response> {
    this.#inspector ??= this.#open();
    const { pages } = await this.#inspector;
    return pages.respond(request, params.name ?? "", { owner: principal.owner, holdSocket });
  }

  async #open(): Promise<Inspector> {
    const { Inspector } = await import("./inspector.ts");
    return new Inspector(await this.#project());
  }
}

/** The address is relative, so it is right under whatever path and scheme a proxy has. */
async function redirect({ request }: RequestContext): Promise<Response> {
  const location = `inspect/${new URL(request.url).search}`;
  return new Response(null, { status: 307, headers: { location, "cache-control": "no-store" } });
}
