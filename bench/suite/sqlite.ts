// The peers import SQLite from here, so that they use the same build as Logos, and need none of
// their own.
export { default as Database } from "better-sqlite3";
