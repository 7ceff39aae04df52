// `main.ts` runs this program once for each trial. It prints the first failure that is found, or nothing.
import { firstFailure } from "./finders.ts";

const failure = await firstFailure(JSON.parse(process.argv[2] ?? ""));
process.stdout.write(failure ?? "", () => process.exit());
