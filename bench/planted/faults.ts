// Thirty mistakes that an author could make, each as an edit to one of the examples. `main.ts` makes
// each edit in a copy, and counts how often the tool that should find it does.

/** `check` tests one plugin, `property` searches the simulated system, and `drill` kills real processes. */
export type Finder = "check" | "property" | "drill";

export interface PlantedFault {
  name: string;
  finder: Finder;
  /** The file to edit, beneath `examples/`. */
  file: string;
  edits: [from: string, to: string][];
}

const fault = (
  finder: Finder,
  file: string,
  name: string,
  ...edits: PlantedFault["edits"]
): PlantedFault => ({ name, finder, file, edits });

const writeSummary = 'writeFileSync("summary.txt", lines.join(""));';
const returnsEarly: PlantedFault["edits"] = [
  ["{ appendFileSync,", "{ appendFileSync, existsSync,"],
  [
    writeSummary,
    `if (!existsSync("count.txt")) {
      writeFileSync("count.txt", String(lines.length));
      ${writeSummary}
    }`,
  ],
];

const falseClaims = [
  fault("check", "rollout/fleet.ts", "keys that are too narrow, among 20 servers", [
    '...changing("releases"),',
    '...changing("releases"), keys: ({ server, version }) => [server + ":" + version],',
  ]),
  fault("check", "rollout/fleet.ts", "an anchor that garbles text outside ASCII", [
    "read(fileOf(server, name)),",
    '({ file: fileOf(server, name), text: existsSync(fileOf(server, name)) ? readFileSync(fileOf(server, name), "latin1") : null }),',
  ]),
  fault("check", "rollout/fleet.ts", "an anchor that cuts long text short", [
    "undo: write,",
    "undo: ({ file, text }) => write({ file, text: text && text.slice(0, 100) }),",
  ]),
  fault("check", "rollout/fleet.ts", "an undo that ends its process for most servers", [
    "undo: write,",
    'undo: (saved) => (saved.file > "servers/web-04" ? process.exit(7) : write(saved)),',
  ]),
  fault("check", "rollout/fleet.ts", "an undo that leaves a killed call's draft behind", [
    "await sleep(installMs);",
    'writeFileSync(file + ".new", ""); await sleep(installMs); rmSync(file + ".new");',
  ]),
  fault("check", "rollout/fleet.ts", "a read tool that writes", [
    "run({ server }) {",
    'run({ server }) { writeFileSync(fileOf(server, "probed"), "");',
  ]),
  fault("check", "rollout/fleet.ts", "an unmount that leaves a file", [
    "run: createServers,",
    'run: () => (createServers(), writeFileSync("fleet.lock", "")),',
  ]),
  fault("check", "drills/shop.ts", "an undo that counts characters for bytes", [
    "Buffer.byteLength(line)",
    "line.length",
  ]),
  fault("check", "drills/shop.ts", "keys that differ for two orders of one customer", [
    "keys: ({ order }) => [fileOf(order)],",
    "keys: ({ order }) => [order],",
  ]),
  fault("check", "drills/shop.ts", "an undo that cannot be repeated", [
    "const bytes = lines.reduce(",
    "const bytes = linesOf(name).slice(0, -1).reduce(",
  ]),
  fault("check", "invoices/books.ts", "a repeat that returns early", ...returnsEarly),
  fault("check", "invoices/books.ts", "a state tool that writes a file above 100", [
    "ctx.state.ledger.push(entry);",
    'ctx.state.ledger.push(entry); if (entry.amount > 100) appendFileSync("large.csv", "x");',
  ]),
  fault(
    "check",
    "starter/notes.ts",
    "state that is kept in a variable",
    ["export default definePlugin({", "let count = 0; export default definePlugin({"],
    ["count: ctx.state.notes.push(text)", "count: ctx.state.notes.push(text) && ++count"],
  ),
  fault("check", "starter/notes.ts", "a tool that hangs on empty text", [
    "({ count: ctx.state.notes.push(text) })",
    "(text ? { count: ctx.state.notes.push(text) } : new Promise(() => {}))",
  ]),
];

const brokenConditions = [
  fault(
    "property",
    "refund/agent.ts",
    "a chart that remembers in a variable",
    ["const machine = setup({", "let isApproved = false; const machine = setup({"],
    [
      'approve: "coolingOff",',
      'approve: { target: "coolingOff", actions: () => { isApproved = true; } },',
    ],
    [
      'after: { coolingOff: "booking" }',
      'after: { coolingOff: [{ guard: ({ context }) => isApproved || context.amount <= 100, target: "booking" }, "declined"] }',
    ],
  ),
  fault("property", "refund/agent.ts", "a chart that throws on one event", [
    'on: { withdraw: "declined" }',
    'on: { withdraw: { target: "declined", actions: assign(({ event }) => ({ order: event.form.order })) } }',
  ]),
  fault("property", "refund/shop.ts", "a payment that is declared idempotent", [
    "input: Order.extend({ amount: z.number() }),",
    'input: Order.extend({ amount: z.number() }), effect: "idempotent",',
  ]),
  fault(
    "property",
    "rollout/fleet.ts",
    "an undo that leaves a server drained",
    [
      "if (text === null) rmSync(file, { force: true });",
      'if (text === null) file.endsWith("drained") || rmSync(file, { force: true });',
    ],
    [
      'write({ file: fileOf(server, "drained"), text: drained ? "" : null }),',
      'drained ? write({ file: fileOf(server, "drained"), text: "" }) : rmSync(fileOf(server, "drained"), { force: true }),',
    ],
  ),
];

const brokenInvariants = [
  fault("property", "refund/agent.ts", "a rejection that pays", [
    'reject: "declined"',
    'reject: "coolingOff"',
  ]),
  fault("property", "refund/agent.ts", "a deadline that approves", [
    'after: { managerDeadline: "declined" }',
    'after: { managerDeadline: "coolingOff" }',
  ]),
  fault("property", "refund/agent.ts", "a payment that is made again when its outcome is unknown", [
    'target: "uncertain",',
    'target: "paying", reenter: true, actions: assign({ order: ({ context }) => context.order.replace("A4", "A3") }),',
  ]),
  fault("property", "refund/agent.ts", "a failed payment that stays booked", [
    '"compensating",\n        ],',
    '"failed",\n        ],',
  ]),
  fault("property", "rollout/agent.ts", "a cancel that takes nothing back", [
    '{ "logos.abort": "rollingBack", reject',
    '{ "logos.abort": "ready", reject',
  ]),
  fault("property", "rollout/agent.ts", "a cancel that ends a rollback half way", [
    '{ target: "rollingBack", reenter: true }',
    '"ready"',
  ]),
  fault("property", "rollout/agent.ts", "a batch that skips a server", [
    "left.slice(servers.length)",
    "left.slice(servers.length + Number(servers.length > 1))",
  ]),
  fault("property", "rollout/agent.ts", "a resume that moves the savepoint", [
    'on: { resume: { target: "rolling", actions: assign({ isPausing: false }) } },',
    'exit: release, on: { resume: { target: "rolling", actions: assign({ isPausing: false }) } },',
  ]),
];

const foundByKills = [
  fault(
    "drill",
    "invoices/books.ts",
    "two writes, of which a repeat skips the second",
    ...returnsEarly,
  ),
  fault("drill", "drills/shop.ts", "an idempotent tool that makes up its own key", [
    "run: ({ order }, { key }) =>",
    "run: ({ order }, _, key = Math.random()) =>",
  ]),
  fault("drill", "rollout/fleet.ts", "an undo that takes back a line each time", [
    '...changing("releases"),',
    '...changing("releases"), undo: ({ file }) => write({ file, text: read(file).text.replace(/.*\\n$/, "") }),',
  ]),
  fault("drill", "rollout/fleet.ts", "an install that is declared idempotent", [
    '...changing("releases"),',
    'effect: "idempotent",',
  ]),
];

export const plantedFaults = [
  ...falseClaims,
  ...brokenConditions,
  ...brokenInvariants,
  ...foundByKills,
];
