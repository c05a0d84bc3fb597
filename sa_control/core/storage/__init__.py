"""What is kept on disk: its layout, the migrations from earlier releases, and the run folder."""
