// Puts the calls of an undo in the order in which they took effect. The plugins' clocks cannot say,
// because they differ between machines and may step. Each stream gives the order of its own events,
// and a call links two streams: it begins in its caller's, lands in its plugin's, and ends in its
// caller's again. Time only decides between events that nothing links.
import { setImmediate as yieldToEventLoop } from "node:timers/promises";

export interface Occurrence<Item> {
  id: string;
  at: number;
  /** The ids of occurrences in other streams that certainly came first. Unknown ids are ignored. */
  after: string[];
  /** The ids of occurrences that came first, unless a tool made its calls concurrently. */
  likelyAfter?: string[];
  item?: Item;
}

const occurrencesPerYield = 500;

/** Merges streams that are each in order, and returns their occurrences' items, oldest first. */
export async function mergeByCause<Item>(streams: Occurrence<Item>[][]): Promise<Item[]> {
  const pending = new Set(streams.flat().map(({ id }) => id));
  const happened = (ids: string[] = []): boolean => !ids.some((id) => pending.has(id));
  /** The head with the lowest rank goes first. A rank above 0 wins only if the links form a cycle. */
  const rankOf = ({ after, likelyAfter }: Occurrence<Item>): number =>
    !happened(after) ? 2 : !happened(likelyAfter) ? 1 : 0;

  const unmerged = new Set(streams.filter(({ length }) => length > 0).map((s) => s.toReversed()));
  const items: Item[] = [];
  for (let count = 1; unmerged.size > 0; count += 1) {
    let next: { stream: Occurrence<Item>[]; rank: number; at: number } | undefined;
    for (const stream of unmerged) {
      const head = stream.at(-1) as Occurrence<Item>;
      const rank = rankOf(head);
      if (!next || rank < next.rank || (rank === next.rank && head.at < next.at))
        next = { stream, rank, at: head.at };
    }
    const { stream } = next as { stream: Occurrence<Item>[] };
    const { id, item } = stream.pop() as Occurrence<Item>;
    if (stream.length === 0) unmerged.delete(stream);
    pending.delete(id);
    if (item !== undefined) items.push(item);
    if (count % occurrencesPerYield === 0) await yieldToEventLoop();
  }
  return items;
}
