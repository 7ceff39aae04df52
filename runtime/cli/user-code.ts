// For the commands that load a user's agent or plugin into their own process.

/** Runs `work` with stdout sent to stderr, so that what the user's code prints stays out of the result. */
export async function withStdoutAside<Result>(work: () => Promise<Result>): Promise<Result> {
  const { write } = process.stdout;
  process.stdout.write = process.stderr.write.bind(process.stderr);
  try {
    return await work();
  } finally {
    process.stdout.write = write;
  }
}

const lingerMs = 200;

/** Ends the process shortly, if a timer or a socket that the user's code left open would keep it alive. */
export function exitDespiteUserCode(): void {
  setTimeout(() => process.stdout.write("", () => process.exit()), lingerMs).unref();
}
