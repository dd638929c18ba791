"""The layouts that a log may have. To add one, add a file here and name it below."""

from bidreplay.logs.formats.auctionnet import AuctionNet
from bidreplay.logs.formats.base import Format
from bidreplay.logs.formats.ipinyou import Ipinyou

FORMATS: dict[str, Format] = {
    "auctionnet": AuctionNet(),
    "ipinyou": Ipinyou(),
    **dict.fromkeys(("auto", "csv", "json", "parquet", "orc", "avro", "table"), Format()),
}
