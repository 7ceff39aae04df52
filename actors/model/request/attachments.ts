// Chooses the images and PDFs that a request carries, from tools' results and from prompts.
import { pdfType, textType } from "../../../store/session/conversation/files.ts";
import type { ShownMessage } from "../../../store/session/conversation/projection.ts";
import type { ShownImage } from "../../../store/session/conversation/tool-result-view.ts";

export type Attachment = ShownImage;

export interface AttachmentSettings {
  images: boolean;
  pdfs?: boolean;
  promptCaching: boolean;
}

/** The limits on a request. Beyond them providers refuse or shrink, so older attachments are dropped. */
const maxAttachments = 20;
const maxChars = 20 * 1024 * 1024;

/**
 * Dropping an attachment changes the request's start, and so costs the prompt cache. With
 * `promptCaching`, they are therefore dropped seldom, down to half of the limits.
 */
export function newestAttachments(
  messages: readonly ShownMessage[],
  { images, pdfs, promptCaching }: AttachmentSettings,
): Set<Attachment> {
  const kept: Attachment[] = [];
  let chars = 0;
  const isOver = (share: number): boolean =>
    kept.length > maxAttachments * share || chars > maxChars * share;
  for (const message of images || pdfs ? messages : []) {
    const added = attachmentsOf(message).filter(({ mediaType }) =>
      mediaType === pdfType ? pdfs : images,
    );
    for (const attachment of added) {
      kept.push(attachment);
      chars += attachment.data.length;
    }
    if (!isOver(1)) continue;
    // The message's own attachments are still unseen, so only the full limits can drop those.
    while (isOver(promptCaching && kept.length > added.length ? 0.5 : 1))
      chars -= kept.shift()?.data.length ?? 0;
  }
  return new Set(kept);
}

function attachmentsOf(message: ShownMessage): Attachment[] {
  if (message.role === "tool") return message.results.flatMap(({ images = [] }) => images);
  return (
    (message.role === "user" && message.files?.filter(({ mediaType }) => mediaType !== textType)) ||
    []
  );
}
