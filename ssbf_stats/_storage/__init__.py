"""The saved format: records of plain values, sealed with a version and a checksum."""

from ssbf_stats._storage.values import FORMAT_VERSION

__all__ = ["FORMAT_VERSION"]
