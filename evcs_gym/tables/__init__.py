"""Reading tables as people save them, and turning their cells into numbers and times."""

from evcs_gym.tables import formats, hourly
from evcs_gym.tables.numbers import parse_flags, parse_numbers
from evcs_gym.tables.reader import Hints, Source, TextTable, column_option, read_table, share_sheet, words
