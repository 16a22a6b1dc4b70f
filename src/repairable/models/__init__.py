"""The published models. Import them from `repairable`; these modules are private."""
