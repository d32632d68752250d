"""Channels from users' files."""

from torchlink.channels.files.loading import load_channel as load_channel
from torchlink.channels.files.quantities import DB_COLUMNS as DB_COLUMNS
from torchlink.channels.files.quantities import DELAY_COLUMNS as DELAY_COLUMNS
from torchlink.channels.files.quantities import LINEAR_COLUMNS as LINEAR_COLUMNS
from torchlink.channels.files.quantities import NANOSECONDS as NANOSECONDS
from torchlink.channels.profile import DEFAULT_SPEED_KMH as DEFAULT_SPEED_KMH
