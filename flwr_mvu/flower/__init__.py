"""The plugin's Flower layer: the mod in node/, the strategies in server/, and what both share."""
