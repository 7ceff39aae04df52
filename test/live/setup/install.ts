// Gets llama.cpp and a model for the live tests. Both are kept in a cache, outside the checkout.
import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const pythonPackages = ["gguf~=0.19", "huggingface_hub", "ml_dtypes", "safetensors"];
const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "logos-live");

const works = (program) => spawnSync(program, ["--version"], { stdio: "ignore" }).status === 0;

function run(program, ...args) {
  mkdirSync(cache, { recursive: true });
  const { status, error } = spawnSync(program, args, { stdio: ["ignore", 2, 2] });
  if (status !== 0)
    throw new Error(`Set-up failed at: ${[program, ...args].join(" ")} ${error?.message ?? ""}`);
}

/** Returns the llama.cpp server on the PATH, or else installs conda-forge's build. */
export function findLlamaServer() {
  const prefix = join(cache, "llama.cpp");
  const installed = join(prefix, "bin/llama-server");
  const found = ["llama-server", installed].find(works);
  if (found) return found;
  const conda = ["micromamba", "mamba", "conda"].find(works);
  if (!conda)
    throw new Error("Install llama.cpp or micromamba, or name a running server with --url.");
  console.error(`Installing llama.cpp from conda-forge in ${prefix}.`);
  run(
    conda,
    "create",
    "-qy",
    "-p",
    prefix,
    "--override-channels",
    "-c",
    "conda-forge",
    "llama.cpp",
  );
  return installed;
}

/** Returns the path of the GGUF file of the model with that many parameters, such as "1.7B". */
export function prepareSmolLm2(size) {
  const repository = `HuggingFaceTB/SmolLM2-${size}-Instruct`;
  const file = join(cache, `SmolLM2-${size}-Instruct-Q8_0.gguf`);
  if (existsSync(file)) return file;
  console.error(`Downloading ${repository}, and converting it to ${file}.`);
  const python = join(cache, "python/bin/python");
  run("python3", "-m", "venv", join(cache, "python"));
  run(python, "-m", "pip", "install", "-q", ...pythonPackages);
  run(python, fileURLToPath(new URL("to_gguf.py", import.meta.url)), repository, file);
  return file;
}
