<?xml version='1.0' encoding='utf-8'?>
<LIGO_LW>
<Table Name="segment_definer:table">
<Column Name="segment_def_id" Type="int_4s"/>
<Column Name="ifos" Type="lstring"/>
<Column Name="name" Type="lstring"/>
<Column Name="version" Type="int_4s"/>
<Stream Delimiter=",">
0,"X1","WINDY",1
</Stream>
</Table>
<Table Name="segment:table">
<Column Name="segment_def_id" Type="int_4s"/>
<Column Name="start_time" Type="int_4s"/>
<Column Name="start_time_ns" Type="int_4s"/>
<Column Name="end_time" Type="int_4s"/>
<Column Name="end_time_ns" Type="int_4s"/>
<Stream Delimiter=",">
0,1400000005,0,1400000007,0,
0,1400000020,0,1400000021,0
</Stream>
</Table>
<Table Name="segment_summary:table">
<Column Name="segment_def_id" Type="int_4s"/>
<Column Name="start_time" Type="int_4s"/>
<Column Name="start_time_ns" Type="int_4s"/>
<Column Name="end_time" Type="int_4s"/>
<Column Name="end_time_ns" Type="int_4s"/>
<Stream Delimiter=",">
0,1400000000,0,1400000040,0
</Stream>
</Table>
</LIGO_LW>
