interface Issue {
  message: string;
  path?: readonly (PropertyKey | { key: PropertyKey })[];
  /** zod's name for the type that was wanted. */
  expected?: unknown;
  code?: unknown;
  /** Why each branch of a zod union did not fit. */
  errors?: readonly (readonly Issue[])[];
}

export type ValidationResult = { value?: unknown; issues?: readonly Issue[] };

const maxIssuesShown = 8;
const maxUnionDepth = 2;

/**
 * The types that JSON cannot carry. The model cannot fix such an issue, so the author is advised.
 */
const beyondJson = /^(map|set|file|symbol|function|nan|[A-Z]\w*)$/;
const advice =
  "JSON cannot carry that type, so the schema should take a string, an array or an object and .transform() it";

export function describeIssues(issues: readonly Issue[], depth = 0): string {
  return issues
    .slice(0, maxIssuesShown)
    .map((issue) => describeIssue(issue, depth))
    .join("; ");
}

function describeIssue(issue: Issue, depth: number): string {
  const { message, path = [], code, expected, errors } = issue;
  const where = path.map((step) => String(typeof step === "object" ? step.key : step)).join(".");
  const text = where ? `${where}: ${message}` : message;
  if (code === "invalid_type" && beyondJson.test(String(expected))) return `${text} (${advice})`;
  if (code !== "invalid_union" || !errors?.length || depth >= maxUnionDepth) return text;
  const reasons = errors.slice(0, maxIssuesShown).map((each) => describeIssues(each, depth + 1));
  return `${text} (${reasons.join(" | ")})`;
}
