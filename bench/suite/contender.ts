// Runs one contender in a process of its own, since some of them slow every promise in theirs.
const [folder = "", file = "", name = "", argument] = process.argv.slice(2);
const figures = await (await import(`../${file}.ts`))[name](folder, argument);
process.send?.(figures, () => process.exit(0));
