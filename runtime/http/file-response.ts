/** An imported session may claim any type for a file, so only these are believed. */
const passiveTypes = /^(image\/(png|jpeg|gif|webp)|application\/pdf|text\/plain)$/;

/** A file is a user's data, so it is never sent as a page. The page names the download, and no header does. */
export function fileResponse(data: Uint8Array, mediaType: string): Response {
  return new Response(data as Uint8Array<ArrayBuffer>, {
    headers: {
      "content-type": passiveTypes.test(mediaType) ? mediaType : "application/octet-stream",
      "content-disposition": "attachment",
      "content-security-policy": "default-src 'none'; sandbox",
      "cross-origin-resource-policy": "same-origin",
      "x-content-type-options": "nosniff",
      "cache-control": "no-store",
    },
  });
}
