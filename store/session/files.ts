/** A file that came with a prompt. `id` is a hash of its content, and `size` is in bytes. */
export type FileInfo = { id: string; name: string; mediaType: string; size: number };
