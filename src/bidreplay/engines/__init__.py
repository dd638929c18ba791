"""The engines that run the stages: their interface, the local engine, and Spark."""
