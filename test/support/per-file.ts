// A worker runs many test files, and evaluates each support module only once. An `afterAll` at the top
// of such a module would therefore serve only the first file. Vitest evaluates a setup file before
// each test file, so setup.ts is where `closeSharedResources` is registered.

const closers: (() => Promise<unknown>)[] = [];

/** Returns a getter of a resource that is opened on first use, and closed when the test file ends. */
export function sharedByFile<Resource>(
  open: () => Promise<Resource>,
  close: (resource: Resource) => unknown,
): () => Promise<Resource> {
  let opened: Promise<Resource> | undefined;
  closers.push(async () => {
    const closing = opened?.then(close, () => {});
    opened = undefined;
    await closing;
  });
  return () => (opened ??= open());
}

export async function closeSharedResources(): Promise<void> {
  await Promise.all(closers.map((close) => close()));
}
