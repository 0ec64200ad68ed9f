"""Hand a policy over as a price table, an ONNX model or OCPI tariffs, and measure what each form loses."""

from agents.export.loss import ExportLoss, export_loss
from agents.export.ocpi import OcpiOptions
from agents.export.table import DayKinds, PriceTable, TableRow
from agents.export.tabulating import tabulate
from agents.export.writing import Export, export_policy

__all__ = [
    "DayKinds",
    "Export",
    "ExportLoss",
    "OcpiOptions",
    "PriceTable",
    "TableRow",
    "export_loss",
    "export_policy",
    "tabulate",
]
