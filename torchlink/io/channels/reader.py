"""Deciding whether a file is a delay profile or a set of responses."""

import re
from dataclasses import replace

import numpy as np

from torchlink.io.any_format import read_contents
from torchlink.io.arrays.variables import Contents, Variable
from torchlink.io.channels.options import ChannelOptions
from torchlink.io.channels.path_lists import resolve_path_lists
from torchlink.io.channels.profiles import Profile, read_profile
from torchlink.io.channels.quantities import names_delay, names_link, names_power
from torchlink.io.channels.response_set import ResponseSet
from torchlink.io.channels.responses import read_responses
from torchlink.io.channels.selection import is_profile_header
from torchlink.io.formats.detection import is_table_file
from torchlink.io.tables.conversion import contents_of, has_complex_numbers, table_of
from torchlink.io.tables.reader import read_table
from torchlink.io.tables.table import Table
from torchlink.io.wording import listed

FREQUENCY_TITLE = re.compile(r"f_|f$|freq|subcarrier")


def read_channel(options: ChannelOptions) -> Profile | ResponseSet:
    if is_table_file(options.path):
        table = read_table(options.path, is_profile_header, options.variable)
        return _from_table(table, options)
    contents, _ = read_contents(options.path)
    contents, options = resolve_path_lists(contents, options)
    if variables := _profile_variables(contents, options):
        return read_profile(table_of(contents, variables), options)
    options.refuse_keys("it is read as responses, whose layout is named by axes", "columns")
    return read_responses(contents, options)


def _from_table(table: Table, options: ChannelOptions) -> Profile | ResponseSet:
    """Complex numbers are responses. Real ones are responses only if the user says so."""
    titled = table.with_titles(options.columns, "columns")
    if not (has_complex_numbers(titled) or options.describes_responses):
        return read_profile(table, options)
    delays = [column for column in titled.columns if names_delay(column.words)]
    frequencies = [column for column in titled.columns if FREQUENCY_TITLE.match(column.name)]
    options.require(
        not frequencies or options.in_frequency_domain,
        f"has the column {listed(frequencies)}; set domain=frequency_centred if that rises "
        "throughout, and sample_rate_hz to the number of rows times their spacing",
    )
    links = [column for column in titled.columns if delays and names_link(column.words)]
    other_columns = [column for column in titled.columns if column not in links]
    contents = contents_of(replace(titled, columns=other_columns), delays + frequencies)
    for column in links:
        contents.labels[str(column)] = np.array(titled.labels(column))
    return read_responses(contents, replace(options, variable="table"))


def _profile_variables(contents: Contents, options: ChannelOptions) -> list[Variable]:
    """The variables that make a delay profile, if their names or the user's keys say so."""
    chosen = contents.arrays(options.variable) or list(contents.variables.values())
    if options.describes_responses or any(each.is_complex for each in chosen):
        return []
    structs = {each.struct for each in chosen}
    siblings = [each for each in contents.arrays() or chosen if each.struct in structs]
    delays = {each for each in siblings if names_delay(each.words)}
    powers = {each for each in siblings if names_power(each.words)}
    if any(_are_complex_gains(power, delay) for power in powers for delay in delays):
        return []
    if delays and powers and not (delays | powers).isdisjoint(chosen):
        if powers.isdisjoint(chosen):
            return siblings
        # The user's variable picks one of several vectors of powers.
        return [each for each in siblings if each in chosen or each not in powers]
    if options.columns or options.power_unit:
        return chosen
    return []


def _are_complex_gains(gains: Variable, delays: Variable) -> bool:
    """Whether there are two real numbers for each delay."""
    return gains.array.squeeze().shape == (*delays.array.squeeze().shape, 2)
