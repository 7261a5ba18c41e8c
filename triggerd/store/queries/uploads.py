"""Large payloads, stored in parts ahead of the runs that will own them."""

from msgspec import Struct

from triggerd.store.queries.table import Table


class Upload(Struct, frozen=True):
    id: int
    size: int

    def __len__(self) -> int:
        return self.size


EncodedPayload = bytes | Upload


class Uploads(Table):
    def add_part(self, upload_id: int, data: memoryview) -> None:
        self.db.execute("INSERT INTO payload_parts (upload, data) VALUES (?, ?)", (upload_id, data))

    def discard_unowned(self, upload_id: int | None = None) -> None:
        """One upload or all, where no run came of it."""
        owned = "SELECT 1 FROM payloads WHERE payloads.upload = payload_parts.upload"
        one = "" if upload_id is None else f"upload = {upload_id:d} AND"
        self.db.execute(f"DELETE FROM payload_parts WHERE {one} NOT EXISTS ({owned})")
