// One trial of `main.ts`. It prints the first failure, or nothing.
import { firstFailure } from "./finders.ts";

const failure = await firstFailure(JSON.parse(process.argv[2] ?? ""));
process.stdout.write(failure ?? "", () => process.exit());
