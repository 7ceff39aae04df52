import type { ShownImage } from "../../../store/session/tool-result-view.ts";
import type { View } from "../model.ts";

/** The limits on a request's images. Beyond them providers refuse or shrink, so older ones are dropped. */
const maxImages = 20;
const maxImageChars = 20 * 1024 * 1024;

/**
 * Returns the images that a request carries. Dropping one changes the request's start, and so costs the
 * prompt cache. With `promptCaching`, they are therefore dropped seldom, down to half of the limits.
 */
export function newestImages(messages: View["messages"], promptCaching: boolean): Set<ShownImage> {
  const kept: ShownImage[] = [];
  let chars = 0;
  const isOver = (share: number): boolean =>
    kept.length > maxImages * share || chars > maxImageChars * share;
  for (const message of messages) {
    const added =
      message.role === "tool" ? message.results.flatMap(({ images = [] }) => images) : [];
    for (const image of added) {
      kept.push(image);
      chars += image.data.length;
    }
    if (!isOver(1)) continue;
    // The message's own images are still unseen, so only the full limits can drop those.
    while (isOver(promptCaching && kept.length > added.length ? 0.5 : 1))
      chars -= kept.shift()?.data.length ?? 0;
  }
  return new Set(kept);
}
