"""The state of the grid beside its network, and runs that only assess."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "grid_state", sa.Column("name", sa.Text, primary_key=True), sa.Column("content", sa.LargeBinary, nullable=False)
    )
    op.add_column("runs", sa.Column("kind", sa.Text, nullable=False, server_default="cycle"))
