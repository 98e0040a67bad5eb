from pathlib import Path

from terracal.multi_source.study import write_demo

Path("terracal-demo").mkdir()
write_demo(Path("terracal-demo"))
