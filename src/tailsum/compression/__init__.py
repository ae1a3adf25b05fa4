"""Short forms and tables that stand for a large sample or grid."""
