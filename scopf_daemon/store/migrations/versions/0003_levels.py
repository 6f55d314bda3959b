"""The levels of runs and breaches. Earlier rows have one only where their status tells it."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("breaches", sa.Column("level", sa.Text))
    for level, status in (("level", "status"), ("standing_level", "standing_status")):
        op.add_column("runs", sa.Column(level, sa.Text))
        op.execute(
            f"UPDATE runs SET {level} = CASE {status} WHEN 'secure' THEN 'none' WHEN 'failed' THEN 'unknown' END"
        )
