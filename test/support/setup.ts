import { afterAll } from "vitest";
import { closeSharedResources } from "./per-file.ts";

afterAll(closeSharedResources);
