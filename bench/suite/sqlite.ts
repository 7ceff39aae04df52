// From here, so that the peers use the build of SQLite that Logos does, and need none of their own.
export { default as Database } from "better-sqlite3";
